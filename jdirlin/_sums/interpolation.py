"""Moves values between points and a regular grid, by local Lagrange polynomials.

Spreading is the transpose of reading: the sum of any smooth function over the points equals,
to the polynomials' order, its sum over the grid with the spread weights.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdirlin._base.staging import scan
from jdirlin._sums.pairs import even_size, in_blocks, map_rows

_BLOCK = 2**13


class Axis(NamedTuple):
    """Nodes at 0, 1, ..., ``size - 1``. On an open axis, positions are clipped to that range."""

    size: int
    periodic: bool


def stencil(position: jax.Array, axis: Axis, order: int) -> tuple[jax.Array, jax.Array]:
    """The first of the ``order`` nodes around each position, and the position counted from it."""
    if not axis.periodic:
        position = jnp.where(
            position < 0, 0, jnp.where(position > axis.size - 1, axis.size - 1, position)
        )
    first = jnp.floor(lax.stop_gradient(position)) - (order // 2 - 1)
    start = first - axis.size * jnp.floor(first / axis.size) if axis.periodic else first
    start = jnp.clip(jnp.nan_to_num(start), 0, axis.size - (1 if axis.periodic else order))
    return start.astype(jnp.int32), position - (first if axis.periodic else start)


def lagrange(offset: jax.Array, node: Any, order: int) -> Any:
    """The weight of a stencil's ``node``, an integer or a NumPy array that broadcasts."""
    others = [(node + step) % order for step in range(1, order)]
    scale = 1 / math.prod(np.asarray(node - other, float) for other in others)
    gaps = [offset - np.asarray(other, offset.dtype) for other in others]
    return math.prod(gaps, start=np.asarray(scale, offset.dtype))


def _windows(
    positions: Sequence[jax.Array], axes: Sequence[Axis], order: int
) -> tuple[jax.Array, jax.Array]:
    """Each point's corner on the grid, and its weights, shape ``(n, order, ..., order)``."""
    stencils = [stencil(*pair, order) for pair in zip(positions, axes, strict=True)]
    nodes = np.indices((order,) * len(axes), sparse=True)
    factors = [
        lagrange(offset.reshape(-1, *(1 for _ in axes)), node, order)
        for (_, offset), node in zip(stencils, nodes, strict=True)
    ]
    # Without the barrier XLA recomputes the factors for each cell of a window.
    window = functools.reduce(jnp.multiply, lax.optimization_barrier(factors))
    return jnp.stack([first for first, _ in stencils], axis=1), window


def spread(
    positions: Sequence[jax.Array], weights: jax.Array, axes: Sequence[Axis], order: int
) -> jax.Array:
    """A grid that holds the points' weights."""
    dimensions = tuple(range(len(axes)))
    numbers = lax.ScatterDimensionNumbers(tuple(i + 1 for i in dimensions), (), dimensions)

    @jax.checkpoint
    def add(grid: jax.Array, block: tuple) -> tuple[jax.Array, None]:
        corners, window = _windows(block[0], axes, order)
        window *= block[1].reshape(-1, *(1 for _ in axes))
        return lax.scatter_add(grid, corners, window, numbers, mode="clip"), None

    size = even_size(len(weights), _BLOCK)
    blocks = in_blocks(positions, size), in_blocks(weights, size, fill="zero")
    shape = [axis.size + order * axis.periodic for axis in axes]
    grid = scan(add, jnp.zeros(shape, weights.dtype), blocks)[0]
    for i, axis in enumerate(axes):
        if axis.periodic:
            grid, spare = jnp.split(grid, [axis.size], axis=i)
            grid = grid.at[(slice(None),) * i + (slice(order),)].add(spare)
    return grid


def interpolate(
    grid: jax.Array, positions: Sequence[jax.Array], axes: Sequence[Axis], order: int
) -> jax.Array:
    """The grid's values at the positions."""
    grid = jnp.pad(grid, [(0, order * axis.periodic) for axis in axes], mode="wrap")
    dimensions = tuple(range(len(axes)))
    numbers = lax.GatherDimensionNumbers(tuple(i + 1 for i in dimensions), (), dimensions)

    def read(block: Sequence[jax.Array]) -> jax.Array:
        corners, window = _windows(block, axes, order)
        values = lax.gather(grid, corners, numbers, (order,) * len(axes), mode="clip")
        return jnp.sum((values * window).reshape(len(corners), -1), axis=1)

    return map_rows(read, positions, _BLOCK)
