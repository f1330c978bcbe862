"""A search over a space of settings, given to a `Selector` in place of a fixed pool."""
