"""The commands `mlcb`, `mlcb-predict` and `mlcb-compare`. Only this package knows Hydra."""
