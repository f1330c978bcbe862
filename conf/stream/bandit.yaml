# Endless losses of ten actions. See docs/guides/experts.md.
_target_: mlcb_torch.streams.bandit.BanditStream
means: [0.6, 0.45, 0.7, 0.5, 0.8, 0.65, 0.2, 0.55, 0.75, 0.4]
noise: bernoulli          # or gaussian, student; these need a bound for unbounded scores
noise_scale: 1.0
degrees_of_freedom: 3.0
actions: null             # each expert's actions by its name, for the chart of top-M regret
