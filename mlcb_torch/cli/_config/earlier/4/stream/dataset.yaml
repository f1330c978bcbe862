# Your own torch data set, map-style or iterable. See docs/guides/datasets.md.
_target_: mlcb_torch.streams.dataset.from_dataset
dataset: null       # module.name, or a _target_ with its arguments
classes: null       # their number or their names; null: the data set's own, or regression
holdout: 0.1        # a second data set, or the share of a map-style one that is never trained on
max_holdout: 10000
collate: null       # module.name of a function that makes a batch of a list of items
target: null        # its key, if items are dicts; null: labels, label, target or y
shuffle: true       # for a map-style data set
workers: 0          # processes that load the batches
