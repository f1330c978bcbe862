# By _target_: the arguments with which today's code acts as it did in this edition.
mlcb_torch.streams.table.TableStream: {edition: 1}
timm.*: {_fit_: false}
transformers.*: {_fit_: false}
peft.*: {_fit_: false}
