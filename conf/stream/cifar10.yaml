_target_: mlcb_torch.streams.vision.cifar10
root: data        # the folder that has cifar-10-batches-py
download: false   # true fetches the files if they are missing
