"""The served copy of a network, which holds an average of its past weights."""
