# Six ways to fine-tune one picture model. See docs/guides/pretrained.md.
model:
  _target_: mlcb_torch.pretrained.image_classifier
  name: timm/resnet18.a1_in1k  # a model of timm or of the hub, or a folder
  size: null                   # the side that the network gets; null: the pictures', at least 64
picture_size: 128              # what stream=image_folder reads pictures at, unless stream.size is set
optimizer: {_target_: torch.optim.AdamW}
experts:
  head_lr1e-2: {model: {tune: head}, optimizer: {lr: 1e-2}}
  partial_lr2e-3: {model: {tune: partial}, optimizer: {lr: 2e-3}}
  full_lr1e-3: {model: {tune: full}, optimizer: {lr: 1e-3}}
  head_lr1e-3: {model: {tune: head}, optimizer: {lr: 1e-3}}
  partial_lr3e-4: {model: {tune: partial}, optimizer: {lr: 3e-4}}
  full_lr2e-4: {model: {tune: full}, optimizer: {lr: 2e-4}}
