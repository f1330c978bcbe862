# The default: forecasts each expert's learning curve. No guarantee.
_target_: mlcb_torch.bounds.CurveForecast
patience: 1.0       # raise it for a pool with slow starters
use_sizes: true     # expect more of larger models; false if the small ones are the likely winners
