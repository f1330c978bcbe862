"""Kinds to tensors: a model's inputs and targets, for training and for new rows."""
