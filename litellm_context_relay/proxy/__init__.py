"""The adapter to LiteLLM: the only code that imports it."""
