# Your own table: CSV, TSV, JSON, Excel, Parquet or Feather. See docs/guides/tables.md.
defaults:
  - override /pool@_global_.pool: tabular

_target_: mlcb_torch.streams.table.TableStream
path: null          # a file, a folder or pattern of parts, or - for standard input
target: null        # the column to predict
task: null          # classification or regression; null infers it

shuffle: true       # false keeps the file's order
holdout: 0.1        # the share of rows that is never trained on
max_holdout: 10000
warmup: null        # rows that scaling and categories are learned from; null: up to 20,000 from all
                    # over a file, or the first 1,000 of a pipe
buffer: 20000       # rows of a pipe that are shuffled together
max_classes: null   # 1,000 for a file; 100 for a pipe
bad_rows: stop      # or skip; either way each is reported

# Columns whose kind is not to be inferred, as in stream.ignore=[name,notes].
numeric: []
categorical: []
dates: []
free_text: []
ignore: []
missing: null       # words for a gap; null is NA, N/A, NaN, null, ? and the like
match_case: false   # true keeps "Yes" and "yes" apart

# How the file is written. null finds out, and stops where that is ambiguous.
encoding: null      # such as cp1252
delimiter: null     # comma, semicolon, tab, pipe, space, or one character
header: null        # the line of the column names; 0 if there are none
decimal: null       # point or comma
day_first: null     # is 01/02/2024 in February?
quotes: null        # false reads quotation marks as text; true always as quoting
sheet: null         # a workbook's sheet, by name or by number from 1

reader_version: 3   # of the reading rules; a stored run keeps its own
edition: null       # another name for reader_version, which it overrules
