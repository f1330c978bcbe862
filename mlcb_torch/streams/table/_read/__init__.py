"""Bytes to cells: every file format becomes named columns and rows of text."""
