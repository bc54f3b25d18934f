"""The directions or the position of a table, each with what it stands for."""

import datetime
from typing import NamedTuple

import jax
import numpy as np

from jdirlin._base.times import DAYS, MONTHS
from jdirlin._cli.words import printable
from jdirlin._grids.dials import DIALS, in_km
from jdirlin._tables import Table
from jdirlin._tables.columns import kind_of
from jdirlin._tables.names import is_right_ascension

_CLOCKS = "hours", "months"


class Angle(NamedTuple):
    x: np.ndarray
    kind: str  # The name of a dial; or "earth" or "sky"
    column: str | int | None  # None if it has two

    @property
    def on_sphere(self) -> bool:
        return self.kind not in DIALS

    @property
    def is_clock(self) -> bool:
        return self.kind in _CLOCKS

    @property
    def label(self) -> str:
        """Of a circle."""
        is_named = isinstance(self.column, str) and not self.is_clock
        return printable(str(self.column)) if is_named else DIALS[self.kind].label

    def size_in_words(self, radians: float) -> str:
        if self.kind == "earth":
            return in_km(radians)
        return DIALS.get(self.kind, DIALS["angle"]).in_words(radians)

    def place_in_words(self, bearing: float) -> str:
        """On a circle, in degrees."""
        if not self.is_clock:
            return f"{bearing:.6g} degrees"
        days = bearing / 360 * (1 if self.kind == "hours" else DAYS)
        time = datetime.datetime(2001, 1, 1) + datetime.timedelta(days, seconds=30)
        return f"{time:%H:%M}" if self.kind == "hours" else f"{time.day} {MONTHS[time.month - 1]}"

    def position_in_words(self, lat: float, lon: float, form: str) -> str:
        if self.kind == "sky":
            return f"right ascension {lon % 360:{form}}, declination {lat:{form}}"
        return f"latitude {lat:{form}}, longitude {lon:{form}}"


def angles_of(table: Table) -> list[Angle]:
    names, parts = table.columns, jax.tree.leaves(table.data.x)
    if "lon" in names:
        return [Angle(parts[0], "sky" if is_right_ascension(str(names["lon"])) else "earth", None)]
    described: list[tuple] = [("compass", None)] * ("u" in names)
    for role in (role for role in names if kind_of(role) == "direction"):
        unit = table.units.get(role)
        described.append((unit if unit in _CLOCKS else "compass", names[role]))
    return [Angle(x, *rest) for x, rest in zip(parts, described, strict=True)]
