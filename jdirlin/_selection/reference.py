"""The mixtures that the plug-in selectors take for the truth."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.devices import over_devices
from jdirlin._base.records import Bandwidth, Mixture
from jdirlin._base.staging import compiled, scan
from jdirlin._base.vmf import log_area
from jdirlin._criteria.exact import dimension
from jdirlin._densities.em import Fit, bic, count_parameters, direction_of, fit_sizes, refine_kappa
from jdirlin._densities.mixture import component_values, log_component
from jdirlin._densities.sample import Sample
from jdirlin._sums.pairs import pair_tile

# Their 254 pairs of components fit in one table of separations, and so share its compiled search.
SIZES = (1, 2, 3, 4, 5, 7, 10, 16)
FITTED_ROWS = 4096
_ITERATIONS = 60
_TEMPERATURE = 8  # A fit whose score is worse by this much counts 1/e as much.


class Reference(NamedTuple):
    mixtures: Mixture  # One for each size, stacked
    shares: jax.Array  # How much each counts
    uniform: jax.Array  # The directions show no structure, and every kappa is 0.


def _likelihood_if_uniform(sample: Sample, mixture: Mixture) -> Any:
    data, uniform = sample.data, -log_area(dimension(sample.data))
    if data.z is None:
        return uniform + 0 * mixture.weights[0]
    linear = mixture._replace(mu=None, kappa=None)
    pair = pair_tile(data._replace(x=None), data._replace(x=None, z=mixture.mean), None)
    logs = log_component(
        pair._replace(column=jax.tree.map(lambda a: a[:, None], component_values(linear)))
    )
    return uniform + sample.weights @ jax.nn.logsumexp(
        logs + jnp.log(mixture.weights)[:, None], axis=0
    )


@compiled("averaged")
def fit_reference(sample: Sample, floor: Bandwidth, averaged: bool) -> Reference:
    """The fit with the least BIC, or an average of all that leans to the better ones."""
    n = sample.size()
    fits: Fit = fit_sizes(*sample[:2], n, floor, SIZES, _ITERATIONS)
    mixtures, scores = fits.mixture, bic(fits, n)
    # For a bandwidth, a missed feature costs more than a spurious one: go halfway to the AIC.
    penalty = 1 + jnp.log(n) / 2
    lenient = scores + (penalty - jnp.log(n)) * count_parameters(mixtures)
    uniform = jnp.array(False)
    if mixtures.mu is not None:
        fixed = jax.lax.stop_gradient((sample, mixtures))
        likelihoods = jax.vmap(_likelihood_if_uniform, (None, 0))(*fixed)
        parameters = 0 if mixtures.mean is None else count_parameters(mixtures._replace(mu=None))
        rivals = jnp.where(scores < jnp.inf, penalty * parameters - 2 * n * likelihoods, jnp.inf)
        uniform = rivals.min() < lenient.min()
        mixtures = mixtures._replace(kappa=jnp.where(uniform, 0, mixtures.kappa))
    best = (np.arange(len(SIZES)) == jnp.argmin(scores)).astype(n.dtype)
    return Reference(
        mixtures, jax.nn.softmax(-lenient / _TEMPERATURE) if averaged else best, uniform
    )


@compiled("axis_name", cost="both")
def fit_one(sample: Sample, axis_name: Any) -> Mixture:
    """One component, by maximum likelihood."""
    (x, z), weights = sample.data, sample.weights

    def mean(values: jax.Array) -> jax.Array:
        return over_devices(weights @ values, axis_name)

    mu = kappa = centre = sigma = None
    if x is not None:
        mu = direction_of(mean(x), np.eye(x.shape[1], dtype=x.dtype)[0])[None]
        spread = mean(jnp.sum((x - mu) ** 2, axis=1))[None] / 2
        kappa = scan(
            lambda k, _: (refine_kappa(x.shape[1] - 1, k, spread), None), 1 / spread, length=16
        )[0]
    if z is not None:
        centre = mean(z)[None]
        sigma = jnp.sqrt(mean((z - centre) ** 2))[None]
    return Mixture(jnp.ones(1, weights.dtype), mu, kappa, centre, sigma)
