"""The walk-through, and the simulated provider that it and the tests talk to."""
