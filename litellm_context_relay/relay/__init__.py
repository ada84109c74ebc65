"""One request from start to end: the order of its steps. The rules themselves live in the layers below."""
