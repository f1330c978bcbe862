"""Sources of batches for the `mlcb` command."""
