"""The HTTP exchange with the client: who sent a request, and our headers, errors and keep-alives in its reply."""
