# By _target_: the arguments with which today's code acts as it did in this edition.
mlcb_torch.streams.table.TableStream: {edition: 2}
mlcb_torch.streams.table.TextStream: {edition: 2}
