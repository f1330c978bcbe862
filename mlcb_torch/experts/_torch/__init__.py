"""The parts of `TorchExpert`: training a network, and serving an average of it."""
