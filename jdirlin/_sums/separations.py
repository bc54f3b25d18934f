"""How far apart a sample's pairs lie, as a table whose size does not depend on n.

For smooth ``F`` and ``G``, ``sum_ij w_i w_j F(|X_i - X_j|**2) G(Z_i - Z_j)`` is
``F(chord2) @ mass @ G(gaps)``. This module fills the table pair by pair, on nodes that are even in
``log(1 + (distance / scale)**2)``, so it serves any dimension, concentration and outlier.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdirlin._base.devices import around_ring, over_devices
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import scan
from jdirlin._sums.interpolation import Axis, lagrange, stencil
from jdirlin._sums.pairs import even_size, in_blocks, pair_tile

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
    size = even_size(len(weights), 128)
    blocks = in_blocks(data, size), in_blocks(weights, size, fill="zero")
    count, home = len(blocks[1]), lax.axis_index(axis_name) if axis_name else 0
    # Each block meets those up to halfway round a ring, and counts twice for the other half.
    tiles = count * (count if axis_name else count // 2 + 1)
    group = even_size(tiles, 64)
    # A scatter is fastest in whole rows, so each cell keeps a row for its stencil's nodes.
    corners = np.indices((ORDER,) * len(logs)).reshape(len(logs), -1)
    strides = NODES ** np.arange(len(logs))[::-1]

    def against(visitors: tuple) -> jax.Array:
        @jax.checkpoint
        def add_tile(cells: jax.Array, tile: jax.Array) -> tuple[jax.Array, None]:
            shift, block = jnp.divmod(tile, count)
            rows, row_weights = jax.tree.map(lambda a: a[block], blocks)
            columns, column_weights = jax.tree.map(
                lambda a: a[(block + shift) % count], visitors[0]
            )
            pair = pair_tile(rows, columns, h)
            squares = [] if h is None else [pair.chord2]
            squares += [gap * gap for gap in pair.gaps]
            repeats = (tile < tiles) * jnp.where(bool(axis_name) | (2 * shift % count == 0), 1, 2)
            itself = (shift == 0) & (visitors[1] == home) & np.eye(size, dtype=bool)
            masses = jnp.where(
                itself, 0, column_weights[:, None] * row_weights * repeats.astype(cells.dtype)
            )
            cell, masses = 0, masses.reshape(-1, 1)
            for axis, square, nodes, stride in zip(
                logs, squares, corners, strides.tolist(), strict=True
            ):
                first, offset = stencil(
                    axis.position(square.ravel()), Axis(NODES, periodic=False), ORDER
                )
                cell, masses = (
                    cell + stride * first,
                    masses * lagrange(lax.optimization_barrier(offset)[:, None], nodes, ORDER),
                )
            return cells.at[cell].add(masses, mode="promise_in_bounds"), None

        @jax.checkpoint
        def add_group(total: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
            # Fresh cells for each group keep small masses from being rounded away.
            return total + scan(add_tile, empty, first + np.arange(group, dtype=np.int32))[0], None

        empty = jnp.zeros((NODES ** len(logs), corners.shape[1]), weights.dtype)
        cells = scan(add_group, empty, jnp.arange(0, tiles, group, dtype=jnp.int32))[0]
        shifted = [
            jnp.pad(cells[: len(cells) - by, i], (by, 0)) for i, by in enumerate(strides @ corners)
        ]
        return sum(shifted[1:], shifted[0]).reshape((NODES,) * len(logs))

    mass = over_devices(around_ring(against, jnp.add, (blocks, home), axis_name), axis_name)
    chord2 = None if angular is None else angular.nodes(NODES)
    gaps = None if linear is None else jnp.pad(jnp.sqrt(linear.nodes(NODES)[1:]), (1, 0))
    return Separations(chord2, gaps, mass)
