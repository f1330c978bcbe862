# Your own pictures, in ROOT/CLASS/ or in ROOT/train/CLASS/ and ROOT/test/CLASS/.
_target_: mlcb_torch.streams.vision.image_folder
root: null
size: ${oc.select:pool.picture_size,32}  # the side, or [height, width], that pictures are scaled to
channels: 3       # 1 for grey
holdout: 0.1      # the share that is never trained on, if there is no test folder
max_corrupt: 0    # the share of pictures that may be unreadable, and are then skipped
