# Endless convex losses: a quarter of the squared distance to a noisy point. See docs/guides/experts.md.
_target_: mlcb_torch.streams.bandit.QuadraticStream
target: [0.7, -0.4, 0.0, 0.0]
noise: 0.1
coordinates: null         # each expert's coordinates by its name, for the chart of top-M regret
