"""Benchmarks and reproductions of the paper, each run as `python -m experiments.NAME`."""
