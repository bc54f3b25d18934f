"""A bandwidth matrix for the lines, and the change of coordinates that makes it diagonal.

Only ``G G'`` matters, so ``G`` is held as lower triangular, in *slanted widths*. These are a width
for each factor, with ``G``'s diagonal for the lines, and then a *slant* ``G_ij / G_ii`` for each
entry under the diagonal. Slants have no unit, and any values give a positive definite covariance.

All of this also runs on the host.
"""

from collections.abc import Sequence

import numpy as np

from jdirlin._base import xp
from jdirlin._base.inputs import Rule, require
from jdirlin._base.types import Array, Matrix, Scalar, Widths, record
from jdirlin._factors.factor import Factors, lines_of

_SINGULAR = 16  # Roundings of a row's size, under which nothing is left of it
_INDEPENDENT = Rule(lambda a: a > 0, "be positive, but a row is a combination of the others")


def slant_count(factors: Factors) -> int:
    p = len(lines_of(factors))
    return p * (p - 1) // 2


def is_slanted(factors: Factors, widths: Widths | Array) -> bool:
    return len(widths) > len(factors)


def widths_at(factors: Factors, point: Array) -> Array:
    """From the optimiser's coordinates, along a last axis: logs, then the slants' ``arcsinh``."""
    logs, rest = point[..., : len(factors)], point[..., len(factors) :]
    return xp.concatenate([xp.exp(logs), xp.sinh(rest)], axis=-1) if rest.size else xp.exp(logs)


def lower_root(factors: Factors, widths: Widths | Array) -> Matrix:
    """``G``, from widths that may be slanted. Any axes that they have come first."""
    diagonal = xp.stack([widths[place] for place in lines_of(factors)], axis=-1)
    p, zero, slants = diagonal.shape[-1], xp.zeros_like(widths[0]), widths[len(factors) :]
    entries = np.eye(p, dtype=np.int32)
    if len(slants):
        entries[np.tril_indices(p, -1)] = 2 + np.arange(len(slants))
    return diagonal[..., None] * xp.stack([zero, zero + 1, *slants], axis=-1)[..., entries]


def slanted_widths(h: Widths, root: Matrix) -> tuple[Scalar, ...]:
    """From the spheres' widths and a lower triangular ``G``."""
    diagonal = xp.diag(root)
    slants = xp.quotient(root, diagonal[:, None])[np.tril_indices(len(root), -1)]
    return (*h, *diagonal, *slants)


def triangular(name: str, matrix: Matrix) -> Matrix:
    """The Cholesky factor of ``matrix matrix'``, by Gram-Schmidt, which squares no range."""
    sizes = xp.stop_gradient(xp.abs(matrix).max(axis=1, keepdims=True))
    rows, columns = matrix * (1 / xp.where(sizes > 0, sizes, 1)), []
    noise = _SINGULAR * np.finfo(matrix.dtype).eps
    for i in range(len(matrix)):
        length = xp.sqrt(xp.sum(rows[i] ** 2))
        length = require(f"|det({name})|", xp.where(length > noise, length, 0), _INDEPENDENT)
        unit = rows[i][None] / length
        columns.append(xp.sum(rows * unit, axis=1, keepdims=True))
        rows = rows - columns[-1] * unit
    return xp.tril(xp.concatenate(columns, axis=1)) * sizes


def marginal_widths(factors: Factors, widths: Widths, places: Sequence[int]) -> tuple[Scalar, ...]:
    """Of the kernel on some of the factors. The lines come last, in any order."""
    lines = [lines_of(factors).index(place) for place in places if factors[place].has_unit]
    picked = tuple(widths[place] for place in places)
    if not lines or not is_slanted(factors, widths):
        return picked
    root = triangular("bandwidth.g", lower_root(factors, widths)[np.array(lines, np.int32)])
    return slanted_widths(picked[: -len(lines)], root)


@record
class Shear:
    """The map ``z = origin + L u``, with ``L`` unit lower triangular. It keeps densities.

    The first few ``u`` depend on the first few ``z`` alone.
    """

    below: Matrix | None = None  # ``L`` less its diagonal; None for no shear
    origin: Array | None = None  # The ``z`` of ``u = 0``, so that an offset costs no digits

    @classmethod
    def of(cls, factors: Factors, widths: Widths | Array) -> "Shear":
        """In whose ``u`` the kernel is a product, with the same widths less their slants."""
        if not is_slanted(factors, widths):
            return cls()
        root = lower_root(factors, widths)
        return cls(xp.tril(xp.quotient(root, xp.diag(root)[None]), -1))

    def _mapped(self, vectors: Array, undo: bool) -> Array:
        """Along the last axis."""
        assert self.below is not None
        result = vectors
        for i in range(len(self.below) - 1):
            source = -result if undo else vectors
            result = result + xp.multiply(*xp.aligned(source[..., i : i + 1], self.below[:, i]))
        return result

    def _of_points(self, parts: Sequence[Array], undo: bool) -> tuple[Array, ...]:
        if self.below is None:
            return tuple(parts)
        p = len(self.below)
        lines = xp.concatenate(parts[-p:], axis=-1)
        lines, origin = xp.aligned(lines, 0 if self.origin is None else self.origin)
        lines = self._mapped(lines - origin, undo) if undo else self._mapped(lines, undo) + origin
        return (*parts[:-p], *xp.split(lines, p, axis=-1))

    def undo(self, parts: Sequence[Array]) -> tuple[Array, ...]:
        """Points on factors that end in the lines, from ``z`` to ``u``."""
        return self._of_points(parts, undo=True)

    def apply(self, parts: Sequence[Array]) -> tuple[Array, ...]:
        return self._of_points(parts, undo=False)

    def root(self, factors: Factors, widths: Widths | Array) -> Matrix:
        """``G`` in ``z``, for widths in ``u``."""
        root = lower_root(factors, widths)
        if self.below is None:
            return root
        return xp.matrix_transpose(self._mapped(xp.matrix_transpose(root), undo=False))

    def undo_widths(self, factors: Factors, widths: Widths) -> Widths:
        """The same kernel's in ``u``."""
        if self.below is None:
            return widths
        root = self._mapped(lower_root(factors, widths).T, undo=True).T
        return slanted_widths(widths[: len(factors) - len(root)], root)


NO_SHEAR = Shear()
