"""Each observation's share of the estimate at a point, and of an interval of ``z``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc

from jdirlin._base.records import Bandwidth, Points
from jdirlin._densities.estimate import Estimate, kernel_scales, log_kernel
from jdirlin._sums.exponential import fast_exp
from jdirlin._sums.pairs import map_rows, pair_tile

TILE = 2**18  # The most pairs held at once, unless one row alone has more


def part(points: Any, name: str) -> Any:
    """The ``"x"`` or ``"z"`` part of ``Points``, or its part of a ``Bandwidth``."""
    return type(points)(points[0], None) if name == "x" else type(points)(None, points[1])


def marginal(estimate: Estimate, name: str) -> Estimate:
    """The estimate of ``"x"`` or ``"z"`` alone, which is the joint estimate's marginal."""
    kept = estimate._replace(
        data=part(estimate.data, name), bandwidth=part(estimate.bandwidth, name)
    )
    return (
        kept._replace(lower=None) if name == "x" else kept._replace(axial=type(kept.axial)(False))
    )


def by_rows(function: Callable, rows: Any, estimate: Estimate) -> Any:
    """Apply a function of blocks of rows, each small enough to be paired with all the data."""
    return map_rows(function, rows, max(1, TILE // len(estimate.weights)))


def log_kernels(at: Points, data: Points, estimate: Estimate, name: str) -> jax.Array:
    """One part's log kernel, without its constant, shape ``(rows, n)``."""
    bandwidth: Bandwidth = part(estimate.bandwidth, name)
    pair = pair_tile(part(data, name), part(at, name), bandwidth.h)
    return log_kernel(estimate.kernel, pair._replace(row=kernel_scales(estimate.kernel, bandwidth)))


def relative_log_kernels(
    at: Points, data: Points, weights: jax.Array, estimate: Estimate, name: str
) -> jax.Array:
    """:func:`log_kernels` up to a constant for each row, accurate however far from the data."""
    if name == "x" or estimate.kernel.linear != "normal":
        return log_kernels(at, data, estimate, name)
    counted = jnp.where(weights[:, None] > 0, data.z, jnp.nan)
    near = lax.stop_gradient(jnp.clip(at.z, jnp.nanmin(counted, 0), jnp.nanmax(counted, 0)))[
        :, None
    ]
    gap, beyond = (
        (a - b) / estimate.bandwidth.g for a, b in ((near, data.z), (at.z[:, None], near))
    )
    return -jnp.sum(gap * (gap / 2 + beyond), axis=-1)


def from_peak(logs: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``logs - top``, and ``top``: the largest log along the last axis that has any weight."""
    # XLA recomputes cheap operations for each use, and large logs then round differently in a sum
    # and in its normaliser. A barrier does not stop that on a CPU, but a division does.
    logs = logs / (1 + jnp.isnan(logs).astype(logs.dtype))
    top = jnp.max(jnp.where(weights > 0, logs, -jnp.inf), axis=-1, keepdims=True)
    top = lax.stop_gradient(jnp.where(top == -jnp.inf, 0, top))
    return jnp.where(logs > top + 32, top + 32, logs) - top, top[..., 0]


def scaled_terms(logs: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``weights * exp(logs - top)`` and ``top``. No log is taken of a weight, which may be 0."""
    logs, top = from_peak(logs, weights)
    return weights * fast_exp(logs), top


def shares(logs: jax.Array, weights: jax.Array) -> jax.Array:
    """``weights * exp(logs)``, scaled to sum to 1 along the last axis."""
    terms = scaled_terms(logs, weights)[0]
    return terms / terms.sum(axis=-1, keepdims=True)


def squared_length(vectors: jax.Array) -> jax.Array:
    """Along the first axis. A few additions fuse with their neighbours; a reduction does not."""
    squares = vectors**2
    return sum(squares[1:], squares[0]) if len(squares) <= 4 else squares.sum(axis=0)


def standardised(z: Any, centre: jax.Array, g: jax.Array) -> jax.Array:
    """``(z - centre) / g``; an infinite ``z`` goes where the normal tail is 0, and has no slope."""
    infinite = jnp.isinf(z)
    return jnp.where(infinite, jnp.sign(z) * 40, (jnp.where(infinite, 0, z) - centre) / g)


def normal_tail(t: jax.Array) -> jax.Array:
    return erfc(t * 0.5**0.5) / 2


def normal_density(t: jax.Array) -> jax.Array:
    return jnp.exp(-t * t / 2) * float(2 * np.pi) ** -0.5


def mirrored(z: jax.Array, lower: jax.Array) -> jax.Array:
    """The image of ``z`` in the bound; ``-inf`` if there is none."""
    bounded = lower != -jnp.inf
    return jnp.where(bounded, 2 * jnp.where(bounded, lower, 0) - z, -jnp.inf)
