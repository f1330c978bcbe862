"""Drift mode against the default and against River, on live models."""
