# Plain messages on standard error, which leaves standard output to the results.
defaults:
  - stdout
  - _self_

handlers:
  console:
    stream: ext://sys.stderr
loggers:  # These report every request and file.
  httpx: {level: WARNING}
  httpx2: {level: WARNING}
  huggingface_hub: {level: WARNING}
  timm: {level: WARNING}
