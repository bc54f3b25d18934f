"""The directions or the position of a table, each with what it stands for."""

from typing import NamedTuple

import jax
import numpy as np

from jdirlin._base import dials
from jdirlin._cli.dials import dial_of, roles_of
from jdirlin._summary.lines import printable
from jdirlin._tables import Table


class Angle(NamedTuple):
    x: np.ndarray
    kind: str  # The name of a dial
    column: str | int | None  # None if it has two

    @property
    def on_sphere(self) -> bool:
        return self.kind in dials.GLOBES

    @property
    def is_clock(self) -> bool:
        return dials.is_clock(self.kind)

    @property
    def label(self) -> str:
        """The name of a circle's axis."""
        general = dials.DIALS[self.kind].label
        if self.column is None:
            return general
        if isinstance(self.column, int):
            return f"{general} (column {self.column})"
        name = printable(self.column).strip()
        if name.casefold() in general.casefold().split():
            return general
        return f"{general} ({name})" if self.is_clock else name

    def size_in_words(self, radians: float) -> str:
        return dials.size_in_words(self.kind, radians)


def angles_of(table: Table) -> list[Angle]:
    return [
        Angle(x, dial_of(table, role), None if role in ("u", "lon") else table.columns[role])
        for x, role in zip(jax.tree.leaves(table.data.x), roles_of(table), strict=True)
    ]
