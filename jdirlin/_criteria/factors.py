"""What one pair of mixture components adds to the MISE.

A pair adds ``(1 - 1/n) Psi_2 Omega_2 - 2 Psi_1 Omega_1 + Psi_0 Omega_0``. We write that as the dot
product of three directional and three linear factors, grouped so that little cancels:

    (Psi_0,  Psi_0 - Psi_1,  Psi_2 - 2 Psi_1 + Psi_0 - Psi_2 / n)
    (Omega_2 - 2 Omega_1 + Omega_0,  2 (Omega_1 - Omega_2),  Omega_2)
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.records import Bandwidth
from jdirlin._base.vmf import LOG_2PI, log_peak
from jdirlin._sums.series import SHARP, smoothing_series


class Factors(NamedTuple):
    """Three values, each to be multiplied by ``exp(log_scale)``."""

    log_scale: Any
    values: tuple


def flat_limit(q: int, dtype: np.dtype) -> float:
    """The concentration above which a pair sees the sphere as flat, to about rounding."""
    return q * q * (1e10 if dtype == np.float64 else 1e7)


def _gaussians(axes: Sequence[tuple]) -> tuple[Any, Any, Any]:
    """``log Omega_2``, ``Omega_0 / Omega_2 - 1`` and ``Omega_1 / Omega_2 - 1``.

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
    return log_widest, jnp.expm1(logs[0]), jnp.expm1(logs[1])


def linear_factors(gaps: Sequence[Any], variances: Sequence[Any], g: Any) -> Factors:
    """From the gaps between two means and the sums of two variances, one for each variable."""
    if g is None:
        return Factors(0.0, (0.0, 0.0, 1.0))
    axes = zip(gaps, variances, g, strict=True)
    log_scale, e0, e1 = _gaussians([(1, gap**2, v, width**2) for gap, v, width in axes])
    return Factors(log_scale, (e0 - 2 * e1, 2 * e1, 1.0))


class DirectionPairs(NamedTuple):
    """Pairs of von Mises-Fisher densities, each smoothed once more with concentration ``blur``."""

    chord2: jax.Array
    first: jax.Array
    second: jax.Array
    blur: Any = SHARP

    def split(self, limit: float) -> tuple[jax.Array, jax.Array, tuple]:
        """Which pairs are flat; their variance; and concentrations for the series of the rest."""
        blur = jnp.asarray(self.blur, self.chord2.dtype)
        flat = (self.first > limit) & (self.second > limit) & (blur > limit)
        variance = sum(1 / jnp.maximum(k, limit) for k in (self.first, self.second, blur, blur))
        # No blur at all ends a pair's series at once.
        return flat, variance, (self.first, self.second, jnp.where(flat, 0, blur))  # type: ignore[return-value]


def directional_factors(q: int, pairs: Any, h: Any, n: Any, limit: Any = None) -> Factors:
    """For :class:`DirectionPairs`. Those more concentrated than ``limit`` count as Gaussian."""
    if h is None:
        return Factors(0.0, (1.0, 0.0, -1 / n))
    flat, variance, kappas = pairs.split(limit or flat_limit(q, h.dtype))
    log_scale, sums = smoothing_series(q, pairs.chord2, h**-2, *kappas)
    log_flat, e0, e1 = _gaussians([(q, pairs.chord2, variance, jnp.where(flat, h * h, 0))])
    gaussian = 1 + e0, e0 - e1, e0 - 2 * e1
    s0, s1, s2 = (jnp.where(flat, a, b) for a, b in zip(gaussian, sums, strict=True))
    return Factors(jnp.where(flat, log_flat, log_scale), (s0, s1, s2 - (s0 - 2 * s1 + s2) / n))


def dot(first: Factors, second: Factors) -> tuple[Any, jax.Array]:
    """The pair's share of the MISE, as a log scale and a value."""
    products = [a * b for a, b in zip(first.values, second.values, strict=True)]
    return first.log_scale + second.log_scale, sum(products[1:], products[0])


def log_kernel_roughness(q: int, bandwidth: Bandwidth) -> jax.Array:
    """The log of the integral of the squared kernel: ``D(h) / (2 sqrt(pi) g)``."""
    (h, g), total = bandwidth, 0.0
    if h is not None:
        once, twice = log_peak(q, jnp.stack([h**-2, 2 * h**-2]))
        total += 2 * once - twice
    if g is not None:
        total -= jnp.sum(jnp.log(np.sqrt(4 * np.pi).item() * g))
    return total  # type: ignore[return-value]


def log_of_sum(log_first: jax.Array, log_scales: Any, values: jax.Array) -> jax.Array:
    """``log(exp(log_first) + sum(values * exp(log_scales)))``, where values have either sign."""
    counted = jnp.where(values == 0, -jnp.inf, log_scales)
    top = jax.lax.stop_gradient(jnp.maximum(log_first, counted.max()))
    scaled = values * jnp.exp(jnp.minimum(log_scales - top, 60))
    return top + jnp.log(jnp.exp(log_first - top) + scaled.sum())
