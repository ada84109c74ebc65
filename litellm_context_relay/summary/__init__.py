"""Summaries of a conversation: what a model is asked, how its answer is read, and how it is shown to the next one."""
