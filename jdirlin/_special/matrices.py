"""Small positive definite matrices, by hand: importing a solver takes longer than a selection.

The matrices lie along the last two axes, and all of this also runs on the host.
"""

import functools

import numpy as np

from jdirlin._base import xp
from jdirlin._base.types import Array, Matrix


def _cleared(system: Array, column: Array, pivot: Array, i: int) -> Array:
    """A step of Gauss-Jordan elimination."""
    row, numbers = xp.aligned(
        system[..., i : i + 1, :] / pivot, np.arange(system.shape[-2])[:, None] == i
    )
    return xp.where(numbers, row, system - column * row)


def eliminate(matrix: Array, vectors: Array) -> tuple[Array, Array]:
    """The solution for each column of ``vectors``, and the pivots."""
    system, pivots = xp.concatenate([matrix, vectors], axis=-1), []
    for i in range(matrix.shape[-1]):
        pivots.append(system[..., i, i])
        system = _cleared(system, system[..., i : i + 1], pivots[-1][..., None, None], i)
    return system[..., matrix.shape[-1] :], xp.stack(pivots, axis=-1)


def invert_near_identity(small: Array) -> tuple[Array, Array]:
    """The inverse and the log determinant of ``I + small``, with all the digits of ``small``."""
    p = small.shape[-1]
    identity = xp.broadcast_to(xp.asarray(np.eye(p, dtype=small.dtype)), small.shape)
    system, logs = xp.concatenate([small, identity], axis=-1), []
    for i in range(p):
        excess = system[..., i, i]
        system = _cleared(system, system[..., i : i + 1], 1 + excess[..., None, None], i)
        logs.append(xp.log1p(excess))
    return system[..., p:], functools.reduce(xp.add, logs)


def cholesky(matrix: Matrix) -> Matrix:
    columns = []
    for i in range(len(matrix)):
        columns.append(matrix[:, i] / xp.sqrt(matrix[i, i]))
        matrix = matrix - xp.outer(columns[-1], columns[-1])
    return xp.tril(xp.stack(columns, axis=1))
