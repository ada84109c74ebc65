"""Everything that the plugin changes in LiteLLM, or takes from behind its public interface.

`table.py` lists it all, and `rows.py` says how each kind of row is checked and applied.
"""
