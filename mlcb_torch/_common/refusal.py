"""The error for a set-up that cannot work, whatever the batch."""


class Refusal(ValueError):
    """Neither an expert nor the batch is blamed: it reaches the user with nothing changed."""
