"""What a round costs: `python -m experiments.speed`. docs/results/speed.md has the results."""
