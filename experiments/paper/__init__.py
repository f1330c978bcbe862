"""The experiments of the M-LCB paper, and tests of its theorems. See docs/results/paper.md."""
