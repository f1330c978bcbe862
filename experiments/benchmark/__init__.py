"""Compares schedulers at the same training budget: `python -m experiments.benchmark`."""
