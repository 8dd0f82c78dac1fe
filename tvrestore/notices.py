"""The warning by which the Python functions say what they clipped, moved or doubted."""

import warnings


class RestorationWarning(UserWarning):
    """The call went on, but its result may not be what was meant."""


def notify(message: str) -> None:
    warnings.warn(message, RestorationWarning, stacklevel=3)
