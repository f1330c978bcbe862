mlcb_torch.streams.table.TableStream: {edition: 1}
