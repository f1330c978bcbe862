# Six ways to fine-tune one text model, for stream=text. See docs/guides/pretrained.md.
model:
  _target_: mlcb_torch.pretrained.text_classifier
  name: sentence-transformers/all-MiniLM-L6-v2  # a model of the hub, or a folder
  max_tokens: 128
optimizer: {_target_: torch.optim.AdamW}
experts:
  head_lr3e-2: {model: {tune: head}, optimizer: {lr: 3e-2}}
  lora_lr3e-3: {model: {tune: lora}, optimizer: {lr: 3e-3}}
  full_lr2e-4: {model: {tune: full}, optimizer: {lr: 2e-4}}
  head_lr3e-3: {model: {tune: head}, optimizer: {lr: 3e-3}}
  lora_lr5e-4: {model: {tune: lora}, optimizer: {lr: 5e-4}}
  full_lr3e-5: {model: {tune: full}, optimizer: {lr: 3e-5}}
