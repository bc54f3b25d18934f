"""Pointwise confidence intervals."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.scipy.special import ndtri

from jdirlin._base.inputs import PROBABILITY, Inputs, has_columns
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled
from jdirlin._base.vmf import log_area
from jdirlin._densities.estimate import Estimate, below_bound, read_estimate
from jdirlin._densities.kde import density
from jdirlin._sums.kernels import (
    DEFAULT_KERNEL,
    Kernel,
    angle_edges,
    linear_moments,
    linear_panels,
    log_angle_density,
    log_directional,
    log_linear,
    log_normaliser,
)
from jdirlin._sums.pairs import map_rows
from jdirlin._sums.panels import gauss_rule

_WIDER = math.sqrt(2)  # This doubles the leading bias, so 2 f(bandwidth) - f(wider) has none.


class Interval(NamedTuple):
    """The ends of a confidence interval, and the estimate from which it was made."""

    low: jax.Array
    high: jax.Array
    estimate: jax.Array


def _directional_product(estimate: Estimate, first: jax.Array, second: jax.Array) -> jax.Array:
    """The integral of the product of two kernels at one centre; ``first <= second`` scale ``h``."""
    kernel, h, q = estimate.kernel, estimate.bandwidth.h, estimate.data.x.shape[1] - 1
    angle, weights = gauss_rule(angle_edges(kernel, q, first * h))
    half_chords = jnp.stack([jnp.sin(angle / 2), jnp.cos(angle / 2)][: 1 + estimate.axial.on])
    logs = log_angle_density(kernel, q, first * h, angle)
    logs += log_directional(kernel, 2 * (half_chords / (second * h)) ** 2)
    constants = log_normaliser(kernel, q, first * h) + log_normaliser(kernel, q, second * h)
    return jnp.exp(logsumexp(logs, b=weights / len(half_chords)) + constants + log_area(q - 1))


def _linear_product(
    estimate: Estimate, z: jax.Array, first: jax.Array, second: jax.Array
) -> jax.Array:
    """Likewise for ``g``. Near a bound, a kernel also meets the other's mirror image."""
    kernel, g, lower = estimate.kernel, estimate.bandwidth.g, estimate.lower

    def product(shift: jax.Array) -> jax.Array:
        if kernel.linear == "normal":
            variance = first**2 + second**2
            return jnp.exp(-(shift**2) / (2 * variance)) / jnp.sqrt(2 * np.pi * variance)
        t, weights = (
            a.ravel() for a in gauss_rule(linear_panels(kernel.linear)[1].astype(g.dtype))
        )
        t, weights = jnp.concatenate([t, -t]), jnp.tile(weights, 2)
        logs = log_linear(kernel, t) + log_linear(kernel, (first * t + shift[..., None]) / second)
        return jnp.exp(logs - 2 * linear_moments(kernel).log_mass) @ weights / second

    total = product(jnp.zeros_like(g))
    if lower is not None:
        bounded = lower != -jnp.inf
        total += bounded * map_rows(product, 2 * (z - jnp.where(bounded, lower, 0)) / g, 128)
    return jnp.prod(total / g, axis=-1)


@compiled("correct_bias")
def _interval(at: Points, estimate: Estimate, level: jax.Array, correct_bias: bool) -> Interval:
    def scaled_density(scale: jax.Array) -> jax.Array:
        bandwidth = jax.tree.map(lambda width: scale * width, estimate.bandwidth)
        return density(at, estimate._replace(bandwidth=bandwidth))

    def product(scales: Any) -> Any:
        angular = 1 if at.x is None else _directional_product(estimate, *scales)
        return angular * (1 if at.z is None else _linear_product(estimate, at.z, *scales))

    factors, scales = np.array([[2, -1], [1, _WIDER]] if correct_bias else [[1], [1]], level.dtype)
    value = jnp.maximum(factors @ jax.lax.map(scaled_density, scales), 0)
    i, j = np.triu_indices(len(scales))
    products = jax.vmap(product)(np.stack([scales[i], scales[j]], axis=1))
    roughness = np.where(i == j, factors[i], 2 * factors[i]) * factors[j] @ products
    # The ends solve (value - f)**2 = reach f, so the interval does not shrink to 0 with the value.
    reach = ndtri((1 - level) / 2) ** 2 * roughness * jnp.sum(estimate.weights**2)
    high = value + reach * (0.5 + jnp.sqrt(value / reach + 0.25))
    low = value * (value / high)
    return Interval(low, jnp.where(below_bound(at.z, estimate.lower), 0, high), value)


def kde_interval(
    at: Points,
    data: Points,
    bandwidth: Bandwidth,
    *,
    level: Any = 0.95,
    correct_bias: bool = False,
    weights: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    lower: Any = None,
    axial: bool = False,
) -> Interval:
    """Pointwise confidence intervals for the density, from the estimate's normal limit.

    An interval holds each ``f`` with ``(estimate - f)**2 <= t**2 R f sum_i w_i**2``, where ``t``
    is the normal quantile and ``R``, the integral of the squared kernel, tends to
    ``d R(K) / (lambda h**q g)``. Rows must be independent, and weights are not counts.

    Args:
        at: As in :func:`kde_pdf`, like the arguments not listed. Each field has its leading shape.
        level: The nominal coverage, a scalar between 0 and 1.
        correct_bias: Remove the leading bias, as ``2 f(h, g) - f(sqrt(2) h, sqrt(2) g)``, and
            widen the interval for the added variance. Without it the interval is one for the
            smoothed density, and misses sharp peaks too often. Static.

    Example:
        >>> data = jd.Points(z=np.linspace(0, 1, 1000))
        >>> interval = jd.kde_interval(jd.Points(z=0.5), data, jd.Bandwidth(g=0.05))
        >>> print(f"{interval.low:.2f} {interval.high:.2f}")
        0.86 1.16
    """
    if not isinstance(correct_bias, bool):
        raise ValueError(
            f"correct_bias must be True or False (static under jit); got {correct_bias!r}"
        )
    read = Inputs(at, data, bandwidth, weights)
    estimate = read_estimate(read, data, bandwidth, weights, kernel, lower, axial)
    rows, shape = read.queries(at, estimate.data, has_columns(data.z))
    interval = _interval(rows, estimate, read.scalar("level", level, PROBABILITY), correct_bias)
    return jax.tree.map(lambda field: field.reshape(shape), interval)
