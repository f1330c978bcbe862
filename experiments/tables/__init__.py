"""The figures in docs/guides/tables.md."""
