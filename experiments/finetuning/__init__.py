"""Does a training budget pay when each step is dear? See docs/results/finetuning.md."""
