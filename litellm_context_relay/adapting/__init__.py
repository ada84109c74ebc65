"""Makes a request acceptable to a model that did not write its history, or that cannot take all of it. Pure."""
