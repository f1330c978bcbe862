# M-LCB on recent evidence only, for streams that change. See docs/guides/schedulers.md.
defaults:
  - _self_
  - bound: forecast   # or another, as in scheduler/bound=bernstein

_target_: mlcb_torch.schedulers.Drift
memory: null        # evidence lasts one to two times this many rounds; null is max(500, 60 K/M)
threshold: 24.0     # the rise in served loss that drops all evidence at once; null turns it off
delta: 0.05
