"""Keeps track of the accounts: what replies teach, what operators order, and what to believe when Redis is down."""
