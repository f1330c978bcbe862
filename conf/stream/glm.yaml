# Endless regression data: y = f(w·x) plus noise. The seed also draws w. See docs/guides/experts.md.
_target_: mlcb_torch.streams.glm.GLMStream
link: 9                   # which of the ten link functions is f
features: 5
radius: 2.0               # of the sphere that x lies on
noise: 0.02               # its standard deviation
degrees_of_freedom: null  # above 2: Student's t noise and an unclipped score
