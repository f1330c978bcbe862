"""The two kinds of torch data set as streams, and how their batches are loaded."""
