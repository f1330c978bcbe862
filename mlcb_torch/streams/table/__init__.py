"""A user's own table, as a stream: CSV, TSV, JSON Lines or Parquet, from a file or a pipe."""

from mlcb_torch.streams.table._stream import TableStream

__all__ = ["TableStream"]
