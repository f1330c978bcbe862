# By _target_: the arguments with which today's code acts as it did in this edition.
mlcb_torch.streams.table.TableStream: {edition: 2}
mlcb_torch.streams.table.TextStream: {edition: 2}
mlcb_torch.streams.vision.image_folder: {deep: false, exact_names: true}
mlcb_torch.streams.dataset.from_dataset: {split: random}
mlcb_torch.pretrained.image_classifier: {processor: false}
timm.*: {_fit_: basic}
transformers.*: {_fit_: basic}
peft.*: {_fit_: basic}
