"""The differential test: whatever stock LiteLLM with `order` serves, the plugin must serve too.

A seed makes a case: a pool of mixed accounts, a history, and some turns, before each of which accounts break or mend.
Each case is played to a stock proxy and to one with the plugin, on simulated accounts of their own that behave alike.

    make differential ARGS="--cases 1000"
    make differential ARGS="--first 217 --cases 1 --verbose"     # one case again
"""
