"""Shared state in Redis, real or embedded."""
