"""What a circle stands for: bearings, angles, the hours of a day or the months of a year."""

from typing import NamedTuple

import numpy as np

from jdirlin._base.inputs import require_choice
from jdirlin._base.times import DAYS, MONTHS
from jdirlin._grids.grid import EARTH_RADIUS, Grid


class Dial(NamedTuple):
    label: str
    unit: str
    turn: float  # In that unit
    marks: tuple[str, ...]  # Evenly spaced from 0
    # From the second axis, as bearings are; or anticlockwise from the first
    is_clockwise: bool = True
    start: float = 0  # Of an axis of the torus

    def vectors(self, values: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * values / self.turn
        x = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
        return x[..., ::-1] if self.is_clockwise else x

    def convert(self, grid: Grid) -> Grid:
        """A grid whose first axis is in degrees, in this dial's unit."""
        size = self.turn / 360
        nodes = [grid.nodes[0] * size, *grid.nodes[1:]]
        return grid._replace(nodes=nodes, density=grid.density / size, cells=grid.cells * size)

    def in_words(self, radians: float) -> str:
        """The size of an angle."""
        size, unit = radians / (2 * np.pi) * self.turn, "°"
        if self.unit == "hour":
            size, unit = (size, " hours") if size > 2 else (60 * size, " minutes")
        elif self.unit == "month":
            size, unit = size * DAYS / 12, " days"
        return _three_digits(size) + unit


def _three_digits(size: float) -> str:
    return f"{float(f'{size:.3g}'):g}"


def in_km(radians: float) -> str:
    """The size of an angle on the Earth."""
    return f"{_three_digits(radians * EARTH_RADIUS)} km"


DIALS = {
    "compass": Dial("Direction", "degree", 360, ("N", "NE", "E", "SE", "S", "SW", "W", "NW")),
    "angle": Dial("Angle", "degree", 360, tuple(f"{a}°" for a in range(0, 360, 45)), False, -180),
    "hours": Dial("Time of day", "hour", 24, tuple(f"{hour:02}:00" for hour in range(0, 24, 3))),
    "months": Dial("Time of year", "month", 12, MONTHS),
}


def read_dial(name: str, compass: bool = True) -> Dial:
    require_choice("dial", name, DIALS)
    if not compass and name not in ("compass", "angle"):
        raise ValueError(f'compass=False means dial="angle"; got dial={name!r}')
    return DIALS[name if compass else "angle"]
