"""Moves values between points and a regular grid, by local Lagrange polynomials.

Spreading is the transpose of reading: the sum of any smooth function over the points equals,
to the polynomials' order, its sum over the grid with the spread weights.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jdirlin._base.staging import scan
from jdirlin._sums.pairs import even_size, in_blocks, map_rows

_BLOCK = 2**13


class Axis(NamedTuple):
    """Nodes at 0, 1, ..., ``size - 1``. On an open axis, positions are clipped to that range."""

    size: int
    periodic: bool


def stencil(position: jax.Array, axis: Axis, order: int) -> tuple[jax.Array, list[jax.Array]]:
    """The first of the ``order`` nodes around each position, and the weight of each node."""
    if not axis.periodic:
        position = position + lax.stop_gradient(jnp.clip(position, 0, axis.size - 1) - position)
    first = jnp.floor(position) - (order // 2 - 1)
    if not axis.periodic:
        first = jnp.clip(first, 0, axis.size - order)
    gaps = [position - first - node for node in range(order)]
    weights = [
        math.prod(gaps[:node] + gaps[node + 1 :])
        / float(math.prod(node - other for other in range(order) if other != node))
        for node in range(order)
    ]
    if axis.periodic:
        first = jnp.clip(first - axis.size * jnp.floor(first / axis.size), 0, axis.size - 1)
    return lax.stop_gradient(first).astype(jnp.int32), weights


def _windows(
    positions: Sequence[jax.Array], axes: Sequence[Axis], order: int
) -> tuple[jax.Array, jax.Array]:
    """Each point's corner on the grid, and its weights, shape ``(n, order, ..., order)``."""
    stencils = [stencil(*pair, order) for pair in zip(positions, axes, strict=True)]
    factors = [
        jnp.stack(weights, axis=1).reshape(-1, *(order if j == i else 1 for j in range(len(axes))))
        for i, (_, weights) in enumerate(stencils)
    ]
    # Without the barrier XLA recomputes the factors for each cell of a window.
    window = functools.reduce(jnp.multiply, lax.optimization_barrier(factors))
    return jnp.stack([first for first, _ in stencils], axis=1), window


def add_points(
    grid: jax.Array,
    positions: Sequence[jax.Array],
    weights: jax.Array,
    axes: Sequence[Axis],
    order: int,
) -> jax.Array:
    """Spread one block of points on a grid whose periodic axes have ``order`` spare nodes."""
    corners, window = _windows(positions, axes, order)
    dimensions = tuple(range(len(axes)))
    numbers = lax.ScatterDimensionNumbers(tuple(i + 1 for i in dimensions), (), dimensions)
    window = window * weights.reshape(-1, *(1 for _ in axes))
    return lax.scatter_add(grid, corners, window, numbers, mode="clip")


def spread(
    positions: Sequence[jax.Array], weights: jax.Array, axes: Sequence[Axis], order: int
) -> jax.Array:
    """A grid that holds the points' weights."""

    @jax.checkpoint
    def add(grid: jax.Array, block: tuple) -> tuple[jax.Array, None]:
        return add_points(grid, block[0], block[1], axes, order), None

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
