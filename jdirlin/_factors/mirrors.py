"""Symmetries and bounds of one factor, which an estimate keeps by giving each row mirror images.

The sums over pairs never know of them: they just get more rows.
"""

import functools
from typing import NamedTuple, Protocol

import numpy as np

from jdirlin._base import xp
from jdirlin._base.types import Array, Matrix, PerRow, Scalar, record, static_record


class Image(NamedTuple):
    points: Matrix
    weight: Scalar | float  # The factor on each row's weight


class Wall(NamedTuple):
    """A bound on a line. A traced one may be infinite."""

    at: Scalar
    outward: int  # -1 for a lower bound, and 1 for an upper

    def reflect(self, z: Array) -> Image:
        is_real = ~xp.isinf(self.at)
        reflected = xp.where(is_real, 2 * xp.where(is_real, self.at, 0) - z, z)
        return Image(reflected, is_real.astype(z.dtype))

    def excludes(self, z: Array) -> Array:
        return z < self.at if self.outward < 0 else z > self.at


class Mirror(Protocol):
    def walls(self) -> list[Wall]:
        """On a line, its bounds."""

    def limits(self) -> tuple[Scalar | float, Scalar | float]:
        """On a line, the least and the greatest value that have density."""

    def cuts(self) -> tuple[Scalar, Scalar] | None:
        """Where the kernels are cut off, if they are: no image brings back the mass beyond."""

    def images(self, points: Matrix) -> list[Image]:
        """The points themselves come first."""

    def excludes(self, points: Matrix) -> PerRow:
        """Where the density is 0, whatever the sum over the images."""

    def fold(self, points: Matrix) -> Matrix:
        """Each excluded point's image among the rest."""

    def shuffle(self, points: Matrix, level: PerRow) -> Matrix:
        """From draws of the estimate without images, and uniform numbers, draws with them."""


@static_record
class NoMirror:
    def walls(self) -> list[Wall]:
        return []

    def limits(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def cuts(self) -> None:
        return None

    def images(self, points: Matrix) -> list[Image]:
        return [Image(points, 1.0)]

    def excludes(self, points: Matrix) -> PerRow:
        return np.zeros((), bool)

    def fold(self, points: Matrix) -> Matrix:
        return points

    def shuffle(self, points: Matrix, level: PerRow) -> Matrix:
        return points


@static_record
class Antipodes(NoMirror):
    """Axial data: ``x`` and ``-x`` share each row's weight."""

    def images(self, points: Matrix) -> list[Image]:
        return [Image(points, 0.5), Image(-points, 0.5)]

    def shuffle(self, points: Matrix, level: PerRow) -> Matrix:
        return xp.where(level[:, None] < 0.5, points, -points)


@record
class Bounds:
    """The mass that would fall beyond a bound is reflected in it, once."""

    lower: Scalar | None
    upper: Scalar | None

    def walls(self) -> list[Wall]:
        sides = (self.lower, -1), (self.upper, 1)
        return [Wall(at, outward) for at, outward in sides if at is not None]

    def limits(self) -> tuple[Scalar | float, Scalar | float]:
        return (
            -np.inf if self.lower is None else self.lower,
            np.inf if self.upper is None else self.upper,
        )

    def cuts(self) -> tuple[Scalar, Scalar] | None:
        if self.lower is None or self.upper is None:
            return None
        length = self.upper - self.lower
        return self.lower - length, self.upper + length

    def images(self, points: Matrix) -> list[Image]:
        return [Image(points, 1.0), *(wall.reflect(points) for wall in self.walls())]

    def excludes(self, points: Matrix) -> PerRow:
        return functools.reduce(xp.logical_or, [w.excludes(points[:, 0]) for w in self.walls()])

    def fold(self, points: Matrix) -> Matrix:
        """Twice reflected, a point at a cut stays within the bounds however it was rounded."""
        for wall in self.walls() + self.walls()[:-1]:
            points = xp.where(wall.excludes(points), wall.reflect(points).points, points)
        return points

    def shuffle(self, points: Matrix, level: PerRow) -> Matrix:
        return self.fold(points)
