"""The log of a sum over pairs, right in value and gradient however small the terms.

The result is held as each row's largest log and the log of the sum relative to it. Far from the
data the first is huge, and adding the second to it would round away the terms' shares.

Each log passes through a ``where`` before the largest is subtracted. Otherwise the compiler fuses
its last product with the subtraction, and the largest log no longer cancels with itself.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal

from jdirlin._base.inputs import count_rows
from jdirlin._base.staging import if_needed, jvp_of_moving
from jdirlin._sums.exponential import fast_exp
from jdirlin._sums.pairs import (
    FEW_COORDINATES,
    FEW_PAIRS,
    Pair,
    Reduction,
    Side,
    add_tiles,
    fold_pairs,
    pair_sum,
)

_LARGEST = 80  # Whose exponential fits in float32


def _with_running_maximum(
    log_term: Callable, unroll: int, rows: Side, columns: Side, weights: jax.Array, h: Any
) -> tuple[jax.Array, jax.Array]:
    def start(shape: tuple[int, int]) -> tuple[jax.Array, jax.Array]:
        zeros = jnp.zeros(shape, weights.dtype)
        return zeros + jnp.finfo(weights.dtype).min, zeros

    def add(state: tuple, tiles: list, keep_lanes: bool) -> tuple[jax.Array, jax.Array]:
        logs = [jnp.where(weight == 0, -jnp.inf, log_term(pair)) for pair, weight in tiles]
        tops = logs if keep_lanes else [log.max(axis=0, keepdims=True) for log in logs]
        top = functools.reduce(lambda a, b: jnp.where(b > a, b, a), tops, state[0])
        parts = [weight * fast_exp(log - top) for log, (_, weight) in zip(logs, tiles, strict=True)]
        return top, state[1] * fast_exp(state[0] - top) + add_tiles(parts, keep_lanes)

    def finish(state: tuple) -> tuple[jax.Array, jax.Array]:
        top = state[0].max(axis=0)
        return top, jnp.log(jnp.sum(state[1] * fast_exp(state[0] - top), axis=0))

    return fold_pairs(Reduction(start, add, finish, unroll), rows, columns, weights, h)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _top_and_rest(
    log_term: Callable, unroll: int, rows: Side, columns: Side, weights: jax.Array, h: Any
) -> tuple[jax.Array, jax.Array]:
    careful = functools.partial(_with_running_maximum, log_term, unroll, rows, columns, weights, h)
    x, pairs = rows.points.x, count_rows(rows.points) * len(weights)
    if unroll == 1 or pairs <= FEW_PAIRS or (x is not None and x.shape[1] > FEW_COORDINATES):
        return careful()

    # For cheap terms the running maximum doubles the work, and the plain sum is usually in range.
    def term(pair: Pair) -> jax.Array:
        log = log_term(pair)
        return jnp.where(log > _LARGEST, jnp.inf, fast_exp(log))

    total = pair_sum(term, rows, columns, weights, h, unroll)
    in_range = (total > jnp.finfo(total.dtype).tiny ** 0.75) & (total < jnp.inf)
    return if_needed(~in_range.all(), careful, lambda: (jnp.zeros_like(total), jnp.log(total)))


@functools.partial(_top_and_rest.defjvp, symbolic_zeros=True)
def _(log_term: Callable, unroll: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # Once the result is known, the terms' shares of it are an ordinary sum, with no running
    # maximum for reverse mode to store. The top is an arbitrary constant.
    top, rest = _top_and_rest(log_term, unroll, *primals)
    shifts = top, jnp.where(rest == -jnp.inf, 0, rest)

    def share(pair: Pair) -> jax.Array:
        row, (top, rest) = pair.row
        log = log_term(pair._replace(row=row))
        log = jnp.where(log == -jnp.inf, jnp.finfo(log.dtype).min, log) - top - rest
        return fast_exp(
            jnp.where(log > _LARGEST, _LARGEST, log)
        )  # Only a weightless one goes over.

    def shares(rows: Side, columns: Side, weights: jax.Array, h: Any) -> jax.Array:
        return pair_sum(
            share, rows._replace(values=(rows.values, shifts)), columns, weights, h, unroll
        )

    return (top, rest), (
        zero_from_primal(top, symbolic_zeros=True),
        jvp_of_moving(shares, primals, tangents)[1],
    )


def pair_logsumexp(
    log_term: Callable[[Pair], jax.Array],
    rows: Side,
    columns: Side,
    weights: jax.Array,
    h: Any,
    unroll: int = 8,
) -> jax.Array:
    """``log sum_j weights[j] exp(log_term(i, j))`` for each row.

    ``log_term`` must not close over traced values.
    """
    top, rest = _top_and_rest(log_term, unroll, rows, columns, weights, h)
    return top + rest
