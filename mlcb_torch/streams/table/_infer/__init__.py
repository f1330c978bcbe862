"""Cells to kinds: what each column holds, and how its values are spelled."""
