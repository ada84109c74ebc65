"""The Router with a Rust core, as it is in LiteLLM 1.115.

The core is a state machine. It decides, and hands each step (filter these, call this one) to Python, where we answer
some of them. Its public entry points serve for reading and for settings. They cannot list more than one `order`
level, nor stop a retry or a cooldown for one call, so for those we use its Python side.
"""
