"""The exact MISE for a mixture."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jdirlin._base.inputs import Inputs, centres
from jdirlin._base.records import Bandwidth, Mixture, Points
from jdirlin._base.staging import compiled
from jdirlin._base.units import in_units_near
from jdirlin._criteria.factors import (
    DirectionPairs,
    combine,
    directional_factors,
    linear_factors,
    log_kernel_roughness,
    scaled_total,
)
from jdirlin._sums.kernels import DEFAULT_KERNEL, Kernel, require_default_kernel


class ComponentPairs(NamedTuple):
    """Every pair of a mixture's components, in arrays that broadcast against each other."""

    weights: jax.Array
    directions: Any
    gaps: tuple
    variances: tuple


def dimension(points: Points) -> int:
    """q, or 0 if there are no directions."""
    return 0 if points.x is None else points.x.shape[1] - 1


def component_pairs(mixture: Mixture) -> ComponentPairs:
    weights, mu, kappa, mean, sigma = mixture
    directions, gaps, variances = None, (), ()
    if mu is not None:
        chord2 = jnp.sum((mu[:, None] - mu) ** 2, axis=-1)
        directions = DirectionPairs(chord2, kappa[:, None], kappa[None])
    if mean is not None:
        gaps = tuple(column[:, None] - column for column in mean.T)
        variances = tuple(column[:, None] + column for column in sigma.T**2)
    return ComponentPairs(jnp.outer(weights, weights), directions, gaps, variances)


@compiled("log", cost="both")
def _mise(bandwidth: Bandwidth, mixture: Mixture, n: jax.Array, log: bool) -> jax.Array:
    log_unit, (bandwidth, mixture) = in_units_near(bandwidth.g, bandwidth, mixture)
    q, pairs, (h, g) = dimension(centres(mixture)), component_pairs(mixture), bandwidth
    terms = combine(
        None if h is None else directional_factors(q, pairs.directions, h, n),
        None if g is None else linear_factors(pairs.gaps, pairs.variances, g),
        n,
    )
    terms = terms._replace(values=terms.values * pairs.weights)
    top, value = scaled_total(log_kernel_roughness(q, bandwidth) - jnp.log(n), terms)
    log_mise = top + jnp.log(value) - log_unit
    return log_mise if log else jnp.exp(log_mise)


def _read(bandwidth: Bandwidth, mixture: Mixture, n: Any) -> tuple:
    read = Inputs(bandwidth, mixture)
    mixture = read.mixture(mixture)
    return read.bandwidth(bandwidth, centres(mixture)), mixture, read.count(n)


def exact_mise(
    bandwidth: Bandwidth, mixture: Mixture, n: Any, *, kernel: Kernel = DEFAULT_KERNEL
) -> jax.Array:
    """The mean integrated squared error of an estimate from ``n`` draws of a mixture.

    It is ``D(h) / (2 sqrt(pi) g n) + p' [(1 - 1/n) Psi_2 Omega_2 - 2 Psi_1 Omega_1 + Psi_0
    Omega_0] p``, summed as a series with no Monte Carlo error. It holds for the default kernel
    alone and refuses any other. ``n`` is a scalar and may be traced.

    Example:
        >>> mixture = jd.Mixture([0.4, 0.4, 0.2], mean=[0, 1, 2], sigma=[0.5, 1, 1])
        >>> print(f"{jd.exact_mise(jd.Bandwidth(g=0.4), mixture, 100):.6f}")
        0.008027
    """
    require_default_kernel(kernel, "the exact MISE")
    return _mise(*_read(bandwidth, mixture, n), log=False)


def log_exact_mise(
    bandwidth: Bandwidth, mixture: Mixture, n: Any, *, kernel: Kernel = DEFAULT_KERNEL
) -> jax.Array:
    """The log of :func:`exact_mise`; finite in high dimensions, where the MISE overflows.

    Example:
        >>> mixture = jd.Mixture([1.0], mu=np.eye(384)[:1], kappa=[80.0])
        >>> print(f"{jd.log_exact_mise(jd.Bandwidth(h=0.1), mixture, 10_000):.0f}")
        610
    """
    require_default_kernel(kernel, "the exact MISE")
    return _mise(*_read(bandwidth, mixture, n), log=True)
