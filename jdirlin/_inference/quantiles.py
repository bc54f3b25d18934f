"""The distribution function and the quantiles of ``z`` given a direction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jdirlin._base.inputs import PROBABILITY, Inputs, has_columns
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled, while_loop
from jdirlin._densities.estimate import Estimate, below_bound
from jdirlin._inference.conditional import read_given, read_joint, shares_given_x
from jdirlin._inference.shares import by_rows, mirrored, normal_tail, standardised

_MOST_STEPS = 300


def require_one_column(data: Points) -> None:
    if data.z.shape[1] != 1:
        raise ValueError(
            f"data.z must hold one variable, not {data.z.shape[1]}; pass one column with its g"
        )


def _tail(z: jax.Array, side: Any, each: jax.Array, estimate: Estimate) -> jax.Array:
    """For each row, the mass below ``z`` if ``side`` is -1 and above it if ``side`` is 1."""
    centres, g = estimate.data.z[:, 0], estimate.bandwidth.g
    mass = normal_tail(side * (z - centres) / g)
    if estimate.lower is not None:
        mass += side * normal_tail(-standardised(mirrored(z, estimate.lower), centres, g))
    return jnp.sum(each * mass, axis=1, keepdims=True)


@compiled()
def _cdf(at: Points, estimate: Estimate) -> jax.Array:
    def block(rows: Points) -> jax.Array:
        return _tail(rows.z, -1, shares_given_x(rows.x, estimate), estimate)[:, 0]

    mass = by_rows(block, at, estimate)
    mass += lax.stop_gradient(jnp.clip(mass, 0, 1) - mass)
    return jnp.where(below_bound(at.z, estimate.lower), 0, mass)


def conditional_cdf(
    at: Points,
    data: Points,
    bandwidth: Bandwidth,
    *,
    weights: Any = None,
    lower: Any = None,
    axial: bool = False,
) -> jax.Array:
    """``P(Z <= z | x) = sum_i s_i Phi((z - Z_i) / g)``, for one linear variable.

    The shares ``s_i`` are those of :func:`conditional_mean`; ``lower`` reflects each term. The
    arguments and the shapes are those of :func:`kde_pdf`.

    Example:
        >>> data = jd.Points(x=jd.from_compass([0, 180]), z=[2.0, 6.0])
        >>> at = jd.Points(x=jd.from_compass(0), z=3.0)
        >>> print(f"{jd.conditional_cdf(at, data, jd.Bandwidth(0.3, 1.0)):.4f}")
        0.8413
    """
    read = Inputs(at, data, bandwidth, weights)
    joint = read_joint(read, data, bandwidth, weights=weights, lower=lower, axial=axial)
    require_one_column(joint.data)
    rows, shape = read.queries(at, joint.data, has_columns(data.z))
    return _cdf(rows, joint).reshape(shape)


class _Search(NamedTuple):
    z: jax.Array
    low: jax.Array
    high: jax.Array
    last_move: jax.Array
    done: jax.Array
    steps: Any


def _root(rising: Callable, start: jax.Array, low: Any, high: Any, scale: jax.Array) -> jax.Array:
    """Newton's method on each entry, with bisection whenever it strays or stalls."""
    eps = jnp.finfo(start.dtype).eps

    def step(state: _Search) -> _Search:
        z = state.z
        value, slope = jax.jvp(rising, (z,), (jnp.ones_like(z),))
        low, high = jnp.where(value < 0, z, state.low), jnp.where(value < 0, state.high, z)
        newton, tolerance = z - value / slope, 4 * eps * (jnp.abs(z) + scale)
        done = state.done | (jnp.abs(value) <= 4 * eps) | (jnp.abs(newton - z) <= tolerance)
        good = (newton > low) & (newton < high) & (jnp.abs(newton - z) < state.last_move / 2)
        new = jnp.where(done, z, jnp.where(good, newton, (low + high) / 2))
        done |= ~(high - low > tolerance) | jnp.isnan(value)
        new = jnp.where(jnp.isnan(value), jnp.nan, new)
        move = jnp.where(good, jnp.abs(new - z), high - low)
        return _Search(new, low, high, move, done, state.steps + 1)

    state = _Search(start, low, high, high - low, jnp.zeros(start.shape, bool), 0)
    state = while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), step, state)
    return jnp.where(state.done, state.z, jnp.nan)


@compiled()
def _quantile(at: Points, estimate: Estimate) -> jax.Array:
    centres, g = estimate.data.z[:, 0], estimate.bandwidth.g

    def block(rows: Points) -> jax.Array:
        each, level = shares_given_x(rows.x, estimate), rows.z
        # The log of the nearer tail keeps its digits, and is almost straight for Newton's method.
        side = jnp.where(level > 0.5, 1, -1).astype(level.dtype)
        target = jnp.where(level > 0.5, 1 - level, level)

        def rising(z: jax.Array) -> jax.Array:
            return -side * jnp.log(jnp.maximum(_tail(z, side, each, estimate), 0) / target)

        def solve(function: Callable, _: jax.Array) -> jax.Array:
            score = ndtri(level)
            low = centres.min() + g * (score - 1)
            high = centres.max() + g * (jnp.abs(score) + 2)
            if estimate.lower is not None:
                low = jnp.maximum(low, estimate.lower)
            mean = each @ centres[:, None]
            variance = jnp.sum(each * (centres - mean) ** 2, axis=1, keepdims=True) + g**2
            return _root(function, jnp.clip(mean + score * variance**0.5, low, high), low, high, g)

        return lax.custom_root(rising, level, solve, lambda line, y: y / line(jnp.ones_like(y)))

    return by_rows(block, at, estimate)


def conditional_quantile(
    x: Any,
    level: Any,
    data: Points,
    bandwidth: Bandwidth,
    *,
    weights: Any = None,
    lower: Any = None,
    axial: bool = False,
) -> jax.Array:
    """The ``z`` at which :func:`conditional_cdf` reaches ``level``, with implicit derivatives.

    The leading shape of ``x``, which is ``(..., q + 1)``, and the shape of ``level`` broadcast to
    the result's. Levels lie strictly between 0 and 1. The rest is as in :func:`kde_pdf`.

    Example:
        >>> data, north = jd.Points(x=jd.from_compass([0, 180]), z=[2.0, 6.0]), jd.from_compass(0)
        >>> print(f"{jd.conditional_quantile(north, 0.975, data, jd.Bandwidth(0.3, 1.0)):.3f}")
        3.960
    """
    read = Inputs(x, data, bandwidth, weights)
    joint = read_joint(read, data, bandwidth, weights=weights, lower=lower, axial=axial)
    require_one_column(joint.data)
    x = read_given(read, "x", x, joint.data)
    level = read.array("level", level, PROBABILITY)
    try:
        np.broadcast_shapes(x.shape[:-1], level.shape)
    except ValueError:
        raise ValueError(
            f"x holds {x.shape[:-1]} points but level {level.shape}; "
            "x[:, None] takes every direction with every level"
        ) from None
    rows, shape = read.queries(Points(x, level), joint.data, False)
    return _quantile(rows, joint).reshape(shape)
