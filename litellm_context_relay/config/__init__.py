"""The operator's settings, read as people type them."""
