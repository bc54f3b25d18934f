"""How far apart a sample's pairs lie, as a table whose size does not depend on n.

For smooth ``F`` and ``G``, ``sum_ij w_i w_j F(|X_i - X_j|**2) G(Z_i - Z_j)`` is
``F(chord2) @ mass @ G(gaps)``. This module fills the table pair by pair, on nodes that are even in
``log(1 + (distance / scale)**2)``, so it serves any dimension, concentration and outlier.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import scan
from jdirlin._sums.interpolation import Axis, add_points
from jdirlin._sums.pairs import around_ring, even_size, in_blocks, over_devices, pair_tile

NODES = 257
ORDER = 4


class Separations(NamedTuple):
    """``mass`` has an axis for each part. The first node of each is at distance 0."""

    chord2: Any
    gaps: Any
    mass: jax.Array


class LogAxis(NamedTuple):
    """Nodes for squared distances: even near 0, geometric far beyond ``scale2``."""

    scale2: jax.Array
    spacing: jax.Array

    @classmethod
    def spanning(cls, largest2: Any, scale: jax.Array, size: int) -> "LogAxis":
        return cls(scale**2, jnp.log1p(largest2 / scale**2) / (size - 1))

    def nodes(self, size: int) -> jax.Array:
        return self.scale2 * jnp.expm1(self.spacing * np.arange(size, dtype=self.spacing.dtype))

    def position(self, distance2: jax.Array) -> jax.Array:
        return jnp.log(1 + distance2 * (1 / self.scale2)) * (1 / self.spacing)


def with_diagonal(table: Separations, mass: Any) -> Separations:
    """Add the mass of pairs at no distance."""
    return table._replace(mass=table.mass.at[(0,) * table.mass.ndim].add(mass))


def tabulate_pairs(
    data: Points, weights: jax.Array, finest: Bandwidth, axis_name: Any = None
) -> Separations:
    """The table of all pairs of different rows, for functions no narrower than ``finest``.

    There is at most one linear variable. Gaps count as at most 3000 times ``finest.g``.
    """
    h, g = finest
    angular = None if h is None else LogAxis.spanning(4, 2 * h, NODES)
    linear = None if g is None else LogAxis.spanning((3000 * g[0]) ** 2, 2 * g[0], NODES)
    logs = [axis for axis in (angular, linear) if axis is not None]
    axes = [Axis(NODES, periodic=False)] * len(logs)
    size = even_size(len(weights), 128)
    blocks = in_blocks(data, size), in_blocks(weights, size, fill="zero")
    count = len(blocks[1])
    # Each pair of blocks is met once, or twice at half the weight, by walking around a ring.
    shifts = np.arange(count if axis_name else count // 2 + 1, dtype=np.int32)
    repeats = np.where((2 * shifts % count == 0) | bool(axis_name), 1, 2).astype(weights.dtype)
    home = lax.axis_index(axis_name) if axis_name else 0

    def against(visitors: tuple) -> jax.Array:
        @jax.checkpoint
        def add(shift: jax.Array, mass: jax.Array, block: jax.Array) -> tuple[jax.Array, None]:
            rows, row_weights = jax.tree.map(lambda a: a[block], blocks)
            columns, column_weights = jax.tree.map(
                lambda a: a[(block + shift) % count], visitors[0]
            )
            pair = pair_tile(rows, columns, h)
            squares = [] if h is None else [pair.chord2]
            squares += [jnp.minimum(jnp.abs(gap), 3000 * g[0]) ** 2 for gap in pair.gaps]
            itself = (shift == 0) & (visitors[1] == home) & np.eye(size, dtype=bool)
            masses = jnp.where(itself, 0, column_weights[:, None] * row_weights).ravel()
            positions = [axis.position(a.ravel()) for axis, a in zip(logs, squares, strict=True)]
            return add_points(mass, positions, masses, axes, ORDER), None

        def add_shift(total: jax.Array, step: tuple) -> tuple[jax.Array, None]:
            # A fresh table for each shift keeps small masses from being rounded away.
            part = scan(functools.partial(add, step[0]), empty, np.arange(count, dtype=np.int32))[0]
            return total + step[1] * part, None

        empty = jnp.zeros((NODES,) * len(axes), weights.dtype)
        return scan(add_shift, empty, (shifts, repeats))[0]

    mass = over_devices(around_ring(against, jnp.add, (blocks, home), axis_name), axis_name)
    chord2 = None if angular is None else angular.nodes(NODES)
    gaps = None if linear is None else jnp.pad(jnp.sqrt(linear.nodes(NODES)[1:]), (1, 0))
    return Separations(chord2, gaps, mass)
