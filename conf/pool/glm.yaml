# Ten generalised linear models from one start, for stream=glm.
optimizer: {_target_: mlcb_torch.optim.ProjectedOGD, radius: 1.0, lipschitz: 2.0}  # step 1/sqrt(n)
model: {_target_: mlcb_torch.streams.glm.LinkModel, features: "${sizes.features}", seed: "${seed}"}
averaging: uniform
regret_bound: 0.03  # times sqrt(n); a prior, as these losses are not convex
experts:
  link0: {model: {link: 0}}
  link1: {model: {link: 1}}
  link2: {model: {link: 2}}
  link3: {model: {link: 3}}
  link4: {model: {link: 4}}
  link5: {model: {link: 5}}
  link6: {model: {link: 6}}
  link7: {model: {link: 7}}
  link8: {model: {link: 8}}
  link9: {model: {link: 9}}
