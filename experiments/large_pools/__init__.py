"""What shared weights and parking save and cost. See docs/results/speed.md."""
