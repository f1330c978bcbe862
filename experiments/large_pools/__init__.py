"""What shared weights and parking save and cost. See docs/results/large_pools.md."""
