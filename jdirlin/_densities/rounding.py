"""Finds the step to which values were rounded, and the values on which data pile up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdirlin._base.records import Points
from jdirlin._sums.pairs import pair_tile

_NEIGHBOURS = 4  # Distinct values on each side with which a value's count is compared


class Column(NamedTuple):
    """One variable's sorted values, and what they show."""

    values: jax.Array
    step: jax.Array  # 0 if the values lie on no lattice
    is_pile: jax.Array  # For each sorted value: far more common than its neighbours
    distinct: jax.Array


def inspect_column(values: jax.Array, repeats: jax.Array) -> Column:
    """``values`` is sorted, and each stands for some rows. Weightless ones are infinities."""
    rows, dtype = len(values), values.dtype
    real = values < jnp.inf
    finite = jnp.where(real, values, 0)
    noise = 4 * jnp.finfo(dtype).eps * jnp.abs(finite)
    rank = jnp.cumsum(jnp.diff(finite, prepend=finite[0]) > noise, dtype=jnp.int32)
    counts = jnp.zeros(rows, dtype).at[rank].add(real * repeats, indices_are_sorted=True)
    levels = (
        jnp.zeros(rows, dtype)
        .at[rank]
        .add(jnp.where(real & (jnp.diff(rank, prepend=-1) > 0), finite, 0))
    )
    padded = jnp.pad(counts, _NEIGHBOURS)
    around = jnp.stack(
        [padded[i : i + rows] for i in range(2 * _NEIGHBOURS + 1) if i != _NEIGHBOURS]
    ).max(axis=0)

    # A few stray values, filled in by hand or by another instrument, must not hide the lattice.
    common = (counts > 0) & (counts >= 0.15 * around)
    previous = (
        jnp.roll(lax.cummax(jnp.where(common, np.arange(rows, dtype=np.int32), -1)), 1)
        .at[0]
        .set(-1)
    )
    votes = jnp.where(common & (previous >= 0), jnp.minimum(counts, counts[previous]), 0)
    gaps = jnp.where(votes > 0, levels - levels[previous], 1)
    # Sparse data show the step in their least gap. After a change of unit the gaps differ by a
    # printed digit, and the best attested is the better guess.
    guesses = jnp.stack(
        [jnp.where(votes > 0, gaps, jnp.finfo(dtype).max).min(), gaps[jnp.argmax(votes)]]
    )
    multiples = jnp.round(lax.stop_gradient(gaps / guesses[:, None]))
    short = jnp.where((multiples >= 1) & (multiples <= 3), votes, 0)
    steps = (short @ gaps) / jnp.maximum(jnp.sum(short * multiples, axis=1), 1)
    turns = lax.stop_gradient(gaps / jnp.where(steps > 0, steps, 1)[:, None])
    agreement = (
        jnp.where(turns < 0.5, -1, jnp.cos(2 * np.pi * turns)) @ votes / jnp.maximum(votes.sum(), 1)
    )
    distinct = jnp.sum(counts > 0)
    # Without ties, only an exact lattice is more than chance.
    enough = jnp.where(counts.max() > 1.5, 0.5, jnp.where(distinct > 4, 0.995, 2))
    piles = (counts >= 8) & (counts > 4 * around) & (distinct > 20)
    return Column(
        values, jnp.where(agreement > enough, steps, 0).max(), piles[rank] & real, distinct
    )


def step_on_sphere(x: jax.Array, weights: jax.Array) -> jax.Array:
    """The spacing of a grid on the 2-sphere, however it is turned; 0 if there is none.

    On a grid, a point's two nearest distinct neighbours are often equally far.
    """
    probes = np.linspace(0, len(x) - 1, min(len(x), 128)).astype(int)
    distances = jnp.where(
        weights > 0, pair_tile(Points(x), Points(x[probes]), None).chord2, jnp.inf
    )
    others = jnp.where(distances > (4 * jnp.finfo(x.dtype).eps) ** 2, distances, jnp.inf)
    nearest = x[jnp.argmin(others, axis=1)]
    first = jnp.sum((nearest - x[probes]) ** 2, axis=1)
    second = jnp.where(
        pair_tile(Points(x), Points(nearest), None).chord2 > first[:, None] / 100, others, jnp.inf
    ).min(axis=1)
    even = (second < 1.02 * first) & (weights[probes] > 0)
    count = jnp.sum(even, dtype=x.dtype)
    typical = jnp.exp(jnp.sum(jnp.log(jnp.where(even, first, 1))) / jnp.maximum(count, 1) / 2)
    return jnp.where(count > 4 + 0.2 * jnp.sum(weights[probes] > 0), typical, 0)
