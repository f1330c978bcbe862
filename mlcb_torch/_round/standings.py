from mlcb_torch._round.roster import AllExpertsFailedError

__all__ = ["AllExpertsFailedError"]
