"""Fits a mixture to data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.inputs import Inputs, has_columns, like_input, require_integer
from jdirlin._base.records import Bandwidth, Mixture, Points
from jdirlin._base.staging import compiled, is_traced
from jdirlin._densities.em import bic, fit_sizes
from jdirlin._densities.preparation import Prepared, prepare
from jdirlin._densities.sample import read_sample


class MixtureFit(NamedTuple):
    """What :func:`fit_mixture` found.

    Attributes:
        mixture: The fit with the least BIC. Under a transformation it has ``max_components``
            rows, and the spare ones have weight 0.
        bic: The BIC of the fits with 1, 2, ... ``max_components`` components.
        converged: Whether EM came to rest for the chosen size.
    """

    mixture: Mixture
    bic: jax.Array
    converged: jax.Array


@compiled("most")
def _fit(prepared: Prepared, most: int) -> MixtureFit:
    sample, n = prepared.sample, prepared.sample.size()
    fits = fit_sizes(*sample[:2], n, prepared.floor, tuple(range(1, most + 1)), 300)
    scores = jnp.where(prepared.varies.all(), bic(fits, n), jnp.nan)
    mixture, _, converged = jax.tree.map(lambda a: a[jnp.argmin(scores)], fits)
    if mixture.mean is not None:
        scale = prepared.scale
        mixture = mixture._replace(
            mean=prepared.centre + scale * mixture.mean, sigma=scale * mixture.sigma
        )
        scores += 2 * n * jnp.log(scale).sum()
    valid = ~jnp.isnan(scores).any()
    return MixtureFit(
        jax.tree.map(lambda a: jnp.where(valid, a, jnp.nan), mixture), scores, converged & valid
    )


def fit_mixture(
    data: Points, *, weights: Any = None, n: Any = None, max_components: int = 10
) -> MixtureFit:
    """Fit mixtures of 1 to ``max_components`` components by EM, and choose one by BIC.

    No random numbers are used. A component is never narrower than half the step to which the data
    are rounded, and its width is shrunk a little towards the others', so none collapses. Values
    of ``z`` more than 1e9 robust standard deviations from the median count as just that far.
    ``weights`` and ``n`` are as for :func:`select_bandwidth`; ``max_components`` is static.

    Example:
        >>> z = np.random.default_rng(0).normal(size=200) + np.repeat([0, 10], 100)
        >>> print(jd.fit_mixture(jd.Points(z=z)).mixture.weights.round(2))
        [0.5 0.5]
    """
    sample = read_sample(Inputs(data, weights), data, weights, n)
    fit = _fit(prepare(sample, Bandwidth()), require_integer("max_components", max_components, 1))
    mixture, columns = fit.mixture, has_columns(data.z)
    if not is_traced(fit):
        mixture = jax.device_get(mixture)
        mixture = jax.tree.map(lambda a: a[np.flatnonzero(mixture.weights)], mixture)
    mean, sigma = like_input(mixture.mean, columns), like_input(mixture.sigma, columns)
    return fit._replace(mixture=jax.tree.map(jnp.asarray, mixture._replace(mean=mean, sigma=sigma)))
