# Linear models of two sizes under OGD and OMD, each with the U that its optimizer earns.
models:
  small: {_target_: mlcb_torch.streams.glm.LinkModel, link: 0, features: 2, seed: "${seed}"}
  full: {_target_: mlcb_torch.streams.glm.LinkModel, link: 0, features: 5, seed: "${seed}"}
optimizers:
  ogd: {_target_: mlcb_torch.optim.ProjectedOGD, radius: 1.0, lipschitz: 0.6}
  adaptive_ogd: {_target_: mlcb_torch.optim.ProjectedOGD, radius: 1.0}
  omd: {_target_: mlcb_torch.optim.ProjectedOMD, radius: 1.3, lipschitz: 0.6, p: 1.5}
averaging: uniform
regret_bound: optimizer
