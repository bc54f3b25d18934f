"""Says beforehand that a call will take very long."""

import warnings

from jdirlin._base.platforms import accelerator
from jdirlin._base.staging import is_plain_call

_PATIENCE = 5  # Minutes


def warn_if_slow(
    what: str, pairs: float, nanoseconds: float, remedy: str, can_accelerate: bool = False
) -> None:
    """Warn in a plain call, given about how long two cores take for each pair of rows.

    Work that goes to an accelerator has no known time, and gets no warning.
    """
    minutes = pairs * nanoseconds / 60e9
    if minutes > _PATIENCE and is_plain_call() and not (can_accelerate and accelerator()):
        time = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
        warnings.warn(f"{what} may take about {time} on two cores; {remedy}", stacklevel=3)
