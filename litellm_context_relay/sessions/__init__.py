"""Which conversation a request belongs to, and how large it is."""
