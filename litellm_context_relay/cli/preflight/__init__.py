"""Reading a proxy config as the proxy would, without LiteLLM, to say what will go wrong."""
