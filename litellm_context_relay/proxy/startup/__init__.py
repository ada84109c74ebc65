"""Loading the plugin into a proxy process: the callback, the patches on LiteLLM, and the worker's services."""
