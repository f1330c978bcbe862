"""The figures in docs/tables.md."""
