"""Which account serves a request: pure functions of the request, the accounts' states, the settings and the time."""
