"""A run of the command, made of objects alone: its loop, folder, checkpoints and report."""
