# A column of text in any table that stream=table reads. See docs/guides/pretrained.md.
defaults:
  - override /pool@_global_.pool: pretrained_text

_target_: mlcb_torch.streams.table.TextStream
path: null          # a file, a folder or pattern of parts, or - for standard input
text: null          # the column of text, or several such as [title,body]
target: null        # the column to predict
task: null          # classification or regression; null infers it

# These mean the same as in table.yaml.
shuffle: true
holdout: 0.1
max_holdout: 10000
warmup: 1000
buffer: 20000
max_classes: null
bad_rows: stop
missing: null
match_case: false
encoding: null
delimiter: null
header: null
decimal: null
quotes: null
sheet: null
