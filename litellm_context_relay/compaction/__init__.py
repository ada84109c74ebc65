"""Shortens a history that is too large for an account's window.

`service` is the way in. `ladder` decides what to keep and writes it down as a `Recipe`, which `cache` stores.
"""
