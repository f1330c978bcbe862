_target_: mlcb_torch.streams.vision.mnist_family
name: FashionMNIST
root: data        # torchvision's root, or a folder with the four idx files, gzipped or not
download: false   # true fetches the files if they are missing
