"""A search with a deadline beside Optuna's. docs/results/search.md has the method."""
