"""What one pair of mixture components adds to the MISE.

A pair adds ``(1 - 1/n) Psi_2 Omega_2 - 2 Psi_1 Omega_1 + Psi_0 Omega_0``. We write that as the dot
product of three directional and three linear factors, grouped so that little cancels:

    (Psi_0,  Psi_0 - Psi_1,  Psi_2 - 2 Psi_1 + Psi_0 - Psi_2 / n)
    (Omega_2 - 2 Omega_1 + Omega_0,  2 (Omega_1 - Omega_2),  Omega_2)

In high dimensions ``Psi_0 Omega_0``, which no bandwidth changes, swamps all the rest. The *reduced*
factors leave it out: ``(-2 Psi_1, (1 - 1/n) Psi_2)`` and ``(Omega_1, Omega_2)``.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.records import Bandwidth
from jdirlin._base.vmf import LOG_2PI, log_peak
from jdirlin._sums.series import smoothed_overlaps, smoothing_series


class Factors(NamedTuple):
    """The factors are ``values * exp(log_scale)``, stacked along the first axis."""

    log_scale: Any
    values: jax.Array


def flat_limit(q: int, dtype: np.dtype) -> float:
    """The concentration above which a pair sees the sphere as flat, to about rounding."""
    return q * q * (1e10 if dtype == np.float64 else 1e7)


def _gaussians(axes: Sequence[tuple]) -> tuple[Any, Any, Any]:
    """``log Omega_2``, ``log(Omega_0 / Omega_2)`` and ``log(Omega_1 / Omega_2)``.

    Each axis is (dimensions, squared gap, the pair's summed variance, the kernel's variance).
    """
    log_widest, logs = 0.0, [0.0, 0.0]
    for dimensions, gap2, variance, added in axes:
        widest = variance + 2 * added
        reach = gap2 / widest
        log_widest -= (dimensions * (LOG_2PI + jnp.log(widest)) + reach) / 2
        for a in (0, 1):
            excess = (2 - a) * added / (variance + a * added)
            logs[a] += (dimensions * jnp.log1p(excess) - reach * excess) / 2
    return log_widest, logs[0], logs[1]


def _less_one(log_scale: Any, log0: jax.Array, log1: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
    """The two ratios less 1. Before they overflow, the 1 is nothing and the scale takes over."""
    excess = jax.lax.stop_gradient(jnp.maximum(log0 - 38, 0))
    return log_scale + excess, jnp.expm1(log0 - excess), jnp.expm1(log1 - excess)


def linear_factors(
    gaps: Sequence, variances: Sequence, g: jax.Array, reduced: bool = False
) -> Factors:
    """From the gaps between two means and the sums of two variances, one for each variable."""
    axes = zip(gaps, variances, g, strict=True)
    log_scale, log0, log1 = _gaussians([(1, gap**2, v, width**2) for gap, v, width in axes])
    if reduced:
        return Factors(log_scale, jnp.stack([jnp.exp(log1), jnp.ones_like(log1)]))
    log_scale, e0, e1 = _less_one(log_scale, log0, log1)
    return Factors(log_scale, jnp.stack([e0 - 2 * e1, 2 * e1, jnp.ones_like(e0)]))


class DirectionPairs(NamedTuple):
    """Pairs of von Mises-Fisher densities: their means' squared distance, and concentrations."""

    chord2: jax.Array
    first: jax.Array
    second: jax.Array

    def split(self, limit: float) -> tuple[jax.Array, jax.Array, tuple]:
        """Which pairs are flat; their variance; and the arguments for the series of the rest."""
        flat = (self.first > limit) & (self.second > limit)
        variance = 1 / jnp.maximum(self.first, limit) + 1 / jnp.maximum(self.second, limit)
        return flat, variance, (self.first, self.second, ~flat)


def directional_factors(
    q: int, pairs: DirectionPairs, h: jax.Array, n: Any, limit: Any = None, reduced: bool = False
) -> Factors:
    """Pairs that are more concentrated than ``limit`` count as Gaussian."""
    flat, variance, kappas = pairs.split(limit or flat_limit(q, h.dtype))
    log_flat, log0, log1 = _gaussians([(q, pairs.chord2, variance, jnp.where(flat, h * h, 0))])
    if reduced:
        log_scale, sums = smoothed_overlaps(q, pairs.chord2, h**-2, *kappas)
        once, twice = jnp.where(flat, 1, sums)
        log_scale = jnp.where(flat, jnp.stack([log_flat + log1, log_flat]), log_scale)
        return Factors(log_scale, jnp.stack([-2 * once, (1 - 1 / n) * twice]))
    log_scale, sums = smoothing_series(q, pairs.chord2, h**-2, *kappas)
    log_flat, e0, e1 = _less_one(log_flat, log0, log1)
    gaussian = 1 + e0, e0 - e1, e0 - 2 * e1
    s0, s1, s2 = (jnp.where(flat, a, b) for a, b in zip(gaussian, sums, strict=True))
    values = jnp.stack([s0, s1, s2 - (s0 - 2 * s1 + s2) / n])
    return Factors(jnp.where(flat, log_flat, log_scale), values)


def combine(directional: Factors | None, linear: Factors | None, n: Any) -> Factors:
    """The terms whose sum over the first axis is each pair's share. One part may be absent."""
    if directional is None:
        assert linear is not None
        return Factors(linear.log_scale, (linear.values[0] - linear.values[2] / n)[None])
    if linear is None:
        reduced = len(directional.values) == 2
        return directional if reduced else directional._replace(values=directional.values[2:])
    return Factors(directional.log_scale + linear.log_scale, directional.values * linear.values)


def log_kernel_roughness(q: int, bandwidth: Bandwidth) -> jax.Array:
    """The log of the integral of the squared kernel: ``D(h) / (2 sqrt(pi) g)``."""
    h, g = bandwidth
    total: Any = 0.0
    if h is not None:
        once, twice = log_peak(q, jnp.stack([h**-2, 2 * h**-2]))
        total += 2 * once - twice
    if g is not None:
        total -= jnp.sum(jnp.log(np.sqrt(4 * np.pi).item() * g))
    return total


def scaled_total(log_variance: jax.Array, terms: Factors) -> tuple[jax.Array, jax.Array]:
    """``exp(log_variance)`` plus all the terms, as a log scale and a value."""
    counted = jnp.where(terms.values == 0, -jnp.inf, terms.log_scale)
    top = jax.lax.stop_gradient(jnp.maximum(log_variance, counted.max()))
    scaled = terms.values * jnp.exp(jnp.minimum(terms.log_scale - top, 60))
    return top, jnp.exp(log_variance - top) + scaled.sum()


def signed_log(log_scale: jax.Array, value: jax.Array) -> jax.Array:
    """``sign(y) log(1 + |y|)`` for ``y = value * exp(log_scale)``, without overflow."""
    return jnp.sign(value) * jnp.logaddexp(0, log_scale + jnp.log(jnp.abs(value) + 1e-30))
