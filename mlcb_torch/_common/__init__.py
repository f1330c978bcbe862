"""Checks, text, tensors and files, for every other part of the package."""
