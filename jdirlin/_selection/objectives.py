"""What the selectors minimise, in standard units and on a scale that suits the optimiser.

Each objective is a record of arrays that can be called with a bandwidth, so that one compiled
search serves every sample of the same shape.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.records import Bandwidth
from jdirlin._base.vmf import LOG_2PI, log_area, log_overlap, log_peak
from jdirlin._criteria.asymptotic import Curvature, log_amise
from jdirlin._criteria.bootstrap import scaled_bootstrap_mise
from jdirlin._criteria.exact import dimension
from jdirlin._criteria.factors import (
    DirectionPairs,
    Factors,
    combine,
    directional_factors,
    linear_factors,
    log_kernel_roughness,
    scaled_total,
    signed_log,
)
from jdirlin._criteria.validation import likelihood_loss, scaled_lscv
from jdirlin._densities.sample import Sample
from jdirlin._selection.reference import SIZES, Reference
from jdirlin._sums.kernels import Kernel
from jdirlin._sums.separations import NODES, Separations

_FLAT = 1e4  # Times q**2: treating such pairs as Gaussian moves a bandwidth by under 1e-4.


def is_reduced(q: int) -> bool:
    """Whether the MISE's constant term would drown the rest in float32."""
    return q > 8


def _log_mise(q: int, log_scale: jax.Array, value: jax.Array) -> jax.Array:
    return (
        signed_log(log_scale + log_area(q), value) if is_reduced(q) else log_scale + jnp.log(value)
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TabulatedMise:
    """The MISE as a sum over pairs of directional and pairs of linear components, with masses."""

    q: int = field(metadata={"static": True})
    directions: Any
    gaps: tuple
    variances: tuple
    mass: jax.Array
    n: jax.Array

    def __call__(self, bandwidth: Bandwidth) -> jax.Array:
        (h, g), q, n, reduced = bandwidth, self.q, self.n, is_reduced(self.q)
        angular = (
            None
            if h is None
            else directional_factors(q, self.directions, h, n, _FLAT * q * q, reduced)
        )
        linear = None if g is None else linear_factors(self.gaps, self.variances, g, reduced)
        if angular is not None and linear is not None:
            linear = Factors(0.0, (linear.values * jnp.exp(linear.log_scale)) @ self.mass.T)
        terms = combine(angular, linear, n)
        if self.mass.ndim == 1:
            terms = terms._replace(values=terms.values * self.mass)
        return _log_mise(q, *scaled_total(log_kernel_roughness(q, bandwidth) - jnp.log(n), terms))


def mixture_mise(reference: Reference, n: jax.Array) -> TabulatedMise:
    """The reference's exact MISE, averaged over its fits."""
    weights, mu, kappa, mean, sigma = reference.mixtures
    pairs = [
        (fit, i, j) for fit, size in enumerate(SIZES) for i in range(size) for j in range(i + 1)
    ]
    fit, i, j = np.pad(pairs, ((0, NODES - len(pairs)), (0, 0))).T
    repeats = (np.where(i == j, 1, 2) * (np.arange(NODES) < len(pairs))).astype(weights.dtype)
    mass = repeats * reference.shares[fit] * weights[fit, i] * weights[fit, j]
    directions, gaps, variances = None, (), ()
    if mu is not None:
        # Pairs of no mass must not lengthen the series.
        first, second = (jnp.where(mass > 0, kappa[fit, k], 0) for k in (i, j))
        directions = DirectionPairs(jnp.sum((mu[fit, i] - mu[fit, j]) ** 2, axis=1), first, second)
    if mean is not None:
        gaps, variances = (
            tuple((mean[fit, i] - mean[fit, j]).T),
            tuple((sigma[fit, i] ** 2 + sigma[fit, j] ** 2).T),
        )
    q = 0 if mu is None else mu.shape[-1] - 1
    return TabulatedMise(q, directions, gaps, variances, jnp.diag(mass) if q and gaps else mass, n)


def tabulated_bootstrap(
    q: int, table: Separations, pilot: Bandwidth, n: jax.Array
) -> TabulatedMise:
    ones = jnp.ones(NODES, table.mass.dtype)
    directions = DirectionPairs(table.chord2, ones / pilot.h**2, ones / pilot.h**2) if q else None
    gaps, variances = ((), ()) if pilot.g is None else ((table.gaps,), (2 * pilot.g**2 * ones,))
    return TabulatedMise(q, directions, gaps, variances, table.mass, n)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PairwiseBootstrap:
    axis_name: Any = field(metadata={"static": True})
    sample: Sample
    pilot: Bandwidth

    def __call__(self, bandwidth: Bandwidth) -> jax.Array:
        q = dimension(self.sample.data)
        return _log_mise(
            q,
            *scaled_bootstrap_mise(
                bandwidth, self.sample, self.pilot, self.axis_name, is_reduced(q)
            ),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Amise:
    kernel: Kernel
    curvature: Curvature
    n: jax.Array

    def __call__(self, bandwidth: Bandwidth) -> jax.Array:
        return log_amise(bandwidth, self.curvature, self.n, self.kernel)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lcv:
    axis_name: Any = field(metadata={"static": True})
    kernel: Kernel
    sample: Sample

    def __call__(self, bandwidth: Bandwidth) -> jax.Array:
        return likelihood_loss(bandwidth, self.sample, self.kernel, self.axis_name)


def _monotone_lscv(q: int, log_scale: Any, value: jax.Array) -> jax.Array:
    return signed_log(log_scale + (log_area(q) if q else 0) + LOG_2PI, value)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PairwiseLscv:
    axis_name: Any = field(metadata={"static": True})
    sample: Sample

    def __call__(self, bandwidth: Bandwidth) -> jax.Array:
        return _monotone_lscv(
            dimension(self.sample.data), *scaled_lscv(bandwidth, self.sample, self.axis_name)
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TabulatedLscv:
    """``table`` holds the pairs of different observations, and ``own`` is the mass of the rest."""

    q: int = field(metadata={"static": True})
    table: Separations
    own: jax.Array

    def __call__(self, bandwidth: Bandwidth) -> jax.Array:
        (h, g), q, (chord2, gaps, mass) = bandwidth, self.q, self.table
        factors = []  # The kernel and its convolution with itself, at the nodes of each axis
        if h is not None:
            k = h**-2
            factors.append(
                jnp.exp(jnp.stack([log_peak(q, k) - k * chord2 / 2, log_overlap(q, k, k, chord2)]))
            )
        if g is not None:
            variance = np.array([[1], [2]], g.dtype) * g**2
            factors.append(jnp.exp(-(gaps**2) / variance / 2) / jnp.sqrt(2 * np.pi * variance))
        cross, square = jnp.sum(
            factors[0] * (factors[1] @ mass.T if mass.ndim == 2 else mass), axis=1
        )
        diagonal = self.own * jnp.exp(log_kernel_roughness(q, bandwidth))
        return _monotone_lscv(q, 0.0, diagonal + square - 2 * cross / (1 - self.own))
