"""The one loop, which is `fit` for the library and for the command, and what surrounds it."""
