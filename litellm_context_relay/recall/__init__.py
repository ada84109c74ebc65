"""Recall: brings back what a compaction removed, from the request's own history, by itself and through a tool."""
