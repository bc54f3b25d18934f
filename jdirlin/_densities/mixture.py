"""The density of a mixture of von Mises-Fisher times normal components."""

from typing import Any

import jax
import jax.numpy as jnp

from jdirlin._base.inputs import Inputs, centres, has_columns
from jdirlin._base.records import Mixture, Points
from jdirlin._base.staging import compiled
from jdirlin._base.vmf import LOG_2PI, log_peak
from jdirlin._sums.logsumexp import pair_logsumexp
from jdirlin._sums.pairs import Pair, Side


def component_values(mixture: Mixture) -> tuple:
    """What :func:`log_component` wants for each column."""
    _, mu, kappa, _, sigma = mixture
    constant: Any = 0.0 if mu is None else log_peak(mu.shape[1] - 1, kappa)
    if sigma is not None:
        constant -= jnp.sum(jnp.log(sigma) + LOG_2PI / 2, axis=1)
    return constant, kappa, () if sigma is None else tuple(1 / sigma.T)


def log_component(pair: Pair) -> jax.Array:
    """The log density of each column's component at each row."""
    constant, kappa, precisions = pair.column
    distance = sum((gap * scale) ** 2 for gap, scale in zip(pair.gaps, precisions, strict=True))
    return constant - (distance if kappa is None else distance + kappa * pair.chord2) / 2


def finest_angle(mixture: Mixture) -> Any:
    return None if mixture.kappa is None else jax.lax.stop_gradient(mixture.kappa.max()) ** -0.5


@compiled()
def log_mixture_density(at: Points, mixture: Mixture) -> jax.Array:
    columns = Side(centres(mixture), component_values(mixture))
    return pair_logsumexp(log_component, Side(at), columns, mixture.weights, finest_angle(mixture))


def mixture_logpdf(at: Points, mixture: Mixture) -> jax.Array:
    """The log of :func:`mixture_pdf`, finite however far from the components.

    Example:
        >>> mixture = jd.Mixture([1.0], mu=[[1.0, 0.0]], kappa=[720.0])
        >>> print(f"{jd.mixture_logpdf(jd.Points(x=[-1.0, 0.0]), mixture):.2f}")
        -1437.63
    """
    read = Inputs(at, mixture)
    checked = read.mixture(mixture)
    rows, shape = read.queries(at, centres(checked), has_columns(mixture.mean))
    return log_mixture_density(rows, checked).reshape(shape)


def mixture_pdf(at: Points, mixture: Mixture) -> jax.Array:
    """``sum_j p_j vMF(x; mu_j, kappa_j) N(z; mean_j, sigma_j**2)``, per unit of surface measure.

    The leading shapes of ``at.x`` and ``at.z`` broadcast to the result's.

    Example:
        >>> mixture = jd.Mixture([1.0], mu=[[1.0, 0.0]], kappa=[720.0])
        >>> print(f"{jd.mixture_pdf(jd.Points(x=[1.0, 0.0]), mixture):.4f}")
        10.7029
    """
    return jnp.exp(mixture_logpdf(at, mixture))
