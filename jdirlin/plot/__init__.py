"""Pictures of an estimate with the default kernel. Most take axes, and return them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("pictures need matplotlib: pip install matplotlib") from error

from jdirlin.plot._curves import circle, line
from jdirlin.plot._cylinder import cylinder, rose
from jdirlin.plot._descent import descent
from jdirlin.plot._regression import regression
from jdirlin.plot._sphere import slices, sphere
from jdirlin.plot._torus import torus

__all__ = [
    "circle",
    "cylinder",
    "descent",
    "line",
    "regression",
    "rose",
    "slices",
    "sphere",
    "torus",
]
