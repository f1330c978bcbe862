# Bandit gradient descent in both tunings and three subspaces, for stream=quadratic.
experts:
  bounded_1d: {_target_: mlcb_torch.experts.BanditGradientDescent, coordinates: [0], horizon: 5000}
  bounded_2d: {_target_: mlcb_torch.experts.BanditGradientDescent, coordinates: [0, 1], horizon: 5000}
  lipschitz_2d:
    {_target_: mlcb_torch.experts.BanditGradientDescent, coordinates: [0, 1], horizon: 5000, lipschitz: 1.0}
  lipschitz_astray:
    {_target_: mlcb_torch.experts.BanditGradientDescent, coordinates: [2, 3], horizon: 5000, lipschitz: 1.0}
