"""The parts of one round: the batch, scoring, blame, and where the experts live."""
