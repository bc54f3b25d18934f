"""The normal distribution, and integrals of products of normal densities."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc

from jdirlin._base import xp
from jdirlin._base.scaled import Scaled
from jdirlin._base.types import Array
from jdirlin._special.vmf import LOG_2PI

_BEYOND_TAIL = 40  # Standard deviations at which the tail is 0 in float64
_BEYOND_REACH = 1e4  # Squared ones, for each dimension, at which the density is 0


def standardised(z: Array, centre: Array, sigma: Array) -> Array:
    """``(z - centre) / sigma``; an infinite ``z`` goes where the tail is 0, and has no slope."""
    infinite = jnp.isinf(z)
    finite = xp.quotient(jnp.where(infinite, 0, z) - centre, sigma)
    return jnp.where(infinite, jnp.sign(z) * _BEYOND_TAIL, finite)


def tail(t: Array) -> Array:
    return erfc(t * math.sqrt(0.5)) / 2


def central(t: Array) -> Array:
    """The mass from 0 to ``t``, with its sign."""
    return erf(t * math.sqrt(0.5)) / 2


def density(t: Array) -> Array:
    return jnp.exp(-t * t / 2) / math.sqrt(2 * math.pi)


def log_density(dimension: int, distance2: Array, variance: Array) -> Array:
    """Of the normal distribution with the same variance along each axis."""
    return -(dimension * (LOG_2PI + jnp.log(variance)) + distance2 / variance) / 2


def smoothed_overlaps(dimension: int, distance2: Array, variance: Array, added: Array) -> Scaled:
    """``Omega_1`` and ``Omega_2``: ``Omega_a`` is the density with ``variance + a added``.

    That is the integral of the product of two components whose variances sum to ``variance``,
    after ``a`` of them were smoothed by a kernel with the variance ``added``.
    """
    logs = jnp.stack([log_density(dimension, distance2, variance + a * added) for a in (1, 2)])
    return Scaled(logs, jnp.ones_like(logs))


def mise_terms(dimension: int, distance2: Array, variance: Array, added: Array) -> Scaled:
    """``Omega_2``, ``Omega_1 - Omega_2`` and ``Omega_0 - 2 Omega_1 + Omega_2``.

    The differences come from the ratios ``Omega_a / Omega_2``, less 1, which keep their digits
    when the kernel is narrow. The scale is the larger of ``Omega_0`` and ``Omega_2``.
    """
    distance2, variance, added = xp.aligned(distance2, variance, added)
    widest = variance + 2 * added
    reach = distance2 / widest
    a = np.arange(2, dtype=widest.dtype).reshape(2, *(1,) * distance2.ndim)
    a, variance, added = xp.aligned(a, variance, added)
    excess = (2 - a) * added / (variance + a * added)  # Of the widest variance over this one
    log_ratios = (dimension * jnp.log1p(excess) - reach[None] * excess) / 2
    shift = jax.lax.stop_gradient(jnp.maximum(log_ratios[0], 0))
    rise_0, rise_1 = jnp.expm1(log_ratios - shift[None]) - jnp.expm1(-shift)[None]
    terms = jnp.stack([jnp.exp(-shift), rise_1, rise_0 - 2 * rise_1])
    return Scaled(shift - (dimension * (LOG_2PI + jnp.log(widest)) + reach) / 2, terms)


def curvature_terms(dimension: int, distance2: Array, variance: Array) -> Scaled:
    """``Omega_0``, and it with the Laplacian over the dimension applied once and twice.

    With ``r = distance2 / variance``, the Laplacian multiplies the density by ``(r - d) /
    variance``, and its square by ``(r**2 - (d + 2) (2 r - d)) / variance**2``.
    """
    reach = jnp.minimum(distance2 / variance, _BEYOND_REACH * dimension)
    once = (reach - dimension) / (dimension * variance)
    twice = (reach**2 - (dimension + 2) * (2 * reach - dimension)) / (dimension * variance) ** 2
    terms = jnp.stack([jnp.ones_like(once), once, twice])
    return Scaled(log_density(dimension, distance2, variance), terms)
