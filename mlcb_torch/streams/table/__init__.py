"""A user's own table, as a stream or as new rows for a trained model. See docs/guides/tables.md."""

from mlcb_torch.streams.table._encode.new_rows import encode_rows
from mlcb_torch.streams.table._encode.target_scale import decode_numbers
from mlcb_torch.streams.table._stream import TableStream
from mlcb_torch.streams.table._text_stream import TextStream

__all__ = ["TableStream", "TextStream", "decode_numbers", "encode_rows"]
