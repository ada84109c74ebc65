"""What an operator can see and order, with no web framework in it."""
