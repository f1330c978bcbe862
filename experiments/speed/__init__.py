"""What a round costs: `python -m experiments.speed`. docs/speed.md has the results."""
