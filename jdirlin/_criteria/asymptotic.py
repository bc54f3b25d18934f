"""The asymptotic MISE and its optimum."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.inputs import POSITIVE, Inputs, centres, has_columns, like_input
from jdirlin._base.records import Bandwidth, Mixture, Points
from jdirlin._base.staging import compiled, is_traced, scan
from jdirlin._base.units import in_units_near, unit_near
from jdirlin._base.vmf import LOG_2PI
from jdirlin._criteria.exact import component_pairs, dimension
from jdirlin._criteria.factors import flat_limit
from jdirlin._sums.kernels import (
    DEFAULT_KERNEL,
    Kernel,
    directional_moments,
    linear_moments,
    read_kernel,
)
from jdirlin._sums.series import smoothing_series


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curvature:
    """All that the AMISE needs to know of a density.

    Attributes:
        q: The sphere's dimension, or 0 if there are no directions. Static.
        log_scale: The integrals are ``gram * exp(log_scale)``.
        gram: The integrals of the products, two by two, of ``Psi(f)`` (unless ``q`` is 0) and the
            second derivative of ``f`` in each linear variable, in that order.
    """

    q: int = dataclasses.field(metadata={"static": True})
    log_scale: Any
    gram: Any


def _gaussian_curvatures(dimensions: int, gap2: jax.Array, variance: jax.Array) -> tuple:
    """A Gaussian's log; and over it, its mean second derivative applied once and twice."""
    reach = gap2 / variance
    log = -(dimensions * (LOG_2PI + jnp.log(variance)) + reach) / 2
    reach = jnp.minimum(reach, 1e4 * dimensions)  # The Gaussian is 0 by then.
    twice = reach * reach - (dimensions + 2) * (2 * reach - dimensions)
    return log, (reach / dimensions - 1) / variance, twice / (dimensions * variance) ** 2


@compiled(cost="both")
def mixture_curvature(mixture: Mixture) -> Curvature:
    q, pairs = dimension(centres(mixture)), component_pairs(mixture)
    log_scale: Any = 0.0
    parts: list[list] = []  # For each variable, the integral with 0, 1 and 2 operators on it
    if q:
        chord2 = pairs.directions.chord2
        flat, variance, kappas = pairs.directions.split(flat_limit(q, chord2.dtype))
        log_series, (s0, s1, s2) = smoothing_series(q, chord2, None, *kappas)
        log_flat, once, twice = _gaussian_curvatures(q, chord2, variance)
        log_scale = jnp.where(flat, log_flat, log_series)
        parts.append([jnp.where(flat, a, b) for a, b in ((1, s0), (once, -s1), (twice, s2))])
    for gap, variance in zip(pairs.gaps, pairs.variances, strict=True):
        log, once, twice = _gaussian_curvatures(1, gap**2, variance)
        log_scale += log
        parts.append([1, once, twice])
    top = jax.lax.stop_gradient(jnp.where(pairs.weights > 0, log_scale, -jnp.inf).max())
    weights = pairs.weights * jnp.exp(jnp.minimum(log_scale - top, 20))

    def integral(i: int, j: int) -> jax.Array:
        return jnp.sum(weights * math.prod(a[(k == i) + (k == j)] for k, a in enumerate(parts)))

    variables = range(len(parts))
    return Curvature(q, top, jnp.array([[integral(i, j) for j in variables] for i in variables]))


def _constants(kernel: Kernel, q: int, size: int) -> tuple[list, list, float]:
    """For each bandwidth, its factor in the bias and its power in the variance; and ``log V``."""
    factors, powers, log_variance = [], [], 0.0
    if q:
        log_lambda, b, log_d = directional_moments(kernel, q)
        factors, powers, log_variance = [b], [q], log_d - log_lambda
    for _ in range(size - len(factors)):
        _, mu2, roughness = linear_moments(kernel)
        factors, powers = [*factors, mu2 / 2], [*powers, 1]
        log_variance += math.log(roughness)
    if not math.isfinite(sum(factors) + log_variance):
        raise ValueError("the AMISE needs a kernel with finite second moments")
    return factors, powers, log_variance


def _terms(widths: jax.Array, curvature: Curvature, n: jax.Array, kernel: Kernel) -> tuple:
    """The squared bias over ``exp(log_scale)``, and the log of the variance."""
    factors, powers, log_variance = _constants(kernel, curvature.q, len(widths))
    bias = jnp.array(factors, widths.dtype) * widths**2
    log_volume = jnp.array(powers, widths.dtype) @ jnp.log(widths)
    return bias @ curvature.gram @ bias, log_variance - log_volume - jnp.log(n)


@compiled(cost="compiling")
def log_amise(
    bandwidth: Bandwidth, curvature: Curvature, n: jax.Array, kernel: Kernel
) -> jax.Array:
    widths = jnp.hstack(jax.tree.leaves(bandwidth))
    bias, log_variance = _terms(widths, curvature, n, kernel)
    top = jax.lax.stop_gradient(jnp.maximum(log_variance, curvature.log_scale + jnp.log(bias)))
    scale = jnp.exp(jnp.minimum(curvature.log_scale - top, np.log(np.finfo(top.dtype).max) - 1))
    return top + jnp.log(bias * scale + jnp.exp(log_variance - top))


def _best_proportions(curvature: Curvature, kernel: Kernel) -> jax.Array:
    """The optimal bandwidths, up to one common factor that depends on n."""
    gram = curvature.gram
    factors, powers, _ = _constants(kernel, curvature.q, len(gram))
    size = jnp.sqrt(jnp.diag(gram))
    correlation = gram / size / size[:, None]
    # Each bandwidth's share of the squared bias must be in proportion to its power.
    shares = jnp.ones_like(size)
    if len(gram) == 2:
        lean = (powers[0] - 1) * correlation[0, 1]
        shares = shares.at[1].set(2 / (jnp.sqrt(lean**2 + 4 * powers[0]) + lean))
    elif len(gram) > 2:

        def sweep(shares: jax.Array, _: None) -> tuple[jax.Array, None]:
            for i, power in enumerate(powers):
                others = correlation[i] @ shares - shares[i]
                shares = shares.at[i].set(2 * power / (jnp.sqrt(others**2 + 4 * power) + others))
            return shares, None

        shares = scan(sweep, shares, length=200)[0]
    return jnp.sqrt(shares / size / jnp.array(factors, gram.dtype))


@compiled(cost="compiling")
def amise_optimum(
    curvature: Curvature, n: jax.Array, kernel: Kernel, ratio: Any = None
) -> Bandwidth:
    q = curvature.q
    widths = _best_proportions(curvature, kernel) if ratio is None else jnp.append(n**0, ratio)
    bias, log_variance = _terms(widths, curvature, n, kernel)
    total = len(widths) + max(q - 1, 0)
    log_factor = log_variance - jnp.log(4 * bias / total) - curvature.log_scale
    widths *= jnp.exp(log_factor / (total + 4))
    return (
        Bandwidth(widths[0], widths[1:] if len(widths) > 1 else None) if q else Bandwidth(g=widths)
    )


@compiled(cost="both")
def _in_own_units(mixture: Mixture) -> tuple[Curvature, Any]:
    if mixture.sigma is None:
        return mixture_curvature(mixture), 1.0
    unit = unit_near(jnp.exp(mixture.weights @ jnp.log(mixture.sigma)))
    return mixture_curvature(in_units_near(unit, mixture)[1][0]), unit


def _read(read: Inputs, mixture: Mixture | Curvature) -> tuple[Curvature, Any, Points, bool]:
    """The curvature, its unit of z, a model of the points' shapes, and whether g has an axis."""
    if not isinstance(mixture, Curvature):
        checked = read.mixture(mixture)
        curvature, unit = _in_own_units(checked)
        return curvature, unit, centres(checked), has_columns(mixture.mean)
    q, p = mixture.q, len(mixture.gram) - (mixture.q > 0)
    curvature = Curvature(
        q, read.scalar("log_scale", mixture.log_scale), read.array("gram", mixture.gram)
    )
    model = Points(np.empty((0, q + 1)) if q else None, np.empty((0, p)) if p else None)
    return curvature, 1.0, model, p > 1


@compiled(cost="compiling")
def _amise(
    bandwidth: Bandwidth, curvature: Curvature, unit: Any, n: jax.Array, kernel: Kernel
) -> jax.Array:
    log_unit, (bandwidth,) = in_units_near(None if bandwidth.g is None else unit, bandwidth)
    return jnp.exp(log_amise(bandwidth, curvature, n, kernel) - log_unit)


def amise(
    bandwidth: Bandwidth, mixture: Mixture | Curvature, n: Any, *, kernel: Kernel = DEFAULT_KERNEL
) -> jax.Array:
    """The asymptotic MISE, ``int (b Psi h**2 + mu_2 f_zz g**2 / 2)**2 + V / (n h**q g)``.

    Here ``V = d R(K) / lambda``. For a :class:`Mixture` the integrals are exact at every q; any
    other density enters as its :class:`Curvature`. ``n`` is a scalar and ``kernel`` is static.

    Example:
        >>> normal = jd.Mixture([1.0], mean=[0.0], sigma=[1.0])
        >>> print(f"{jd.amise(jd.Bandwidth(g=0.4), normal, 100):.5f}")
        0.00841
    """
    read = Inputs(bandwidth, getattr(mixture, "gram", mixture))
    curvature, unit, model, _ = _read(read, mixture)
    return _amise(
        read.bandwidth(bandwidth, model), curvature, unit, read.count(n), read_kernel(kernel)
    )


def amise_bandwidth(
    mixture: Mixture | Curvature, n: Any, *, kernel: Kernel = DEFAULT_KERNEL, ratio: Any = None
) -> Bandwidth:
    """The bandwidth that minimises :func:`amise`, in closed form.

    With ``AMISE = A h**4 + B g**4 + E h**2 g**2 + V / (n h**q g)`` and ``g = beta h``,
    ``h**(q + 5) = (q + 1) V / (4 beta n (A + B beta**4 + E beta**2))``, and the best ``beta**2``
    is ``(sqrt((q - 1)**2 E**2 + 16 q A B) - (q - 1) E) / (4 q B)``. Several linear variables take
    a short fixed-point iteration. ``ratio``, scalar or ``(p,)``, fixes ``beta`` instead.

    Raises:
        ValueError: If the directions are uniform, so that no ``h`` is optimal. Traced, it is NaN.

    Example:
        >>> normal = jd.Mixture([1.0], mean=[0.0], sigma=[1.0])
        >>> print(f"{jd.amise_bandwidth(normal, 1).g:.3f}")
        1.059
    """
    read = Inputs(getattr(mixture, "gram", mixture))
    curvature, unit, model, columns = _read(read, mixture)
    if ratio is not None:
        if model.x is None or model.z is None:
            raise ValueError(
                "ratio is g / h, so the density needs both a directional and a linear part"
            )
        ratio = read.per_column("ratio", ratio, model.z.shape[1], POSITIVE) / unit
    h, g = amise_optimum(curvature, read.count(n), read_kernel(kernel), ratio)
    if h is not None and not is_traced(h) and not h < 1e3:
        raise ValueError(
            "the density is uniform in direction, so the AMISE falls for ever as h grows and has "
            "no finite optimum; any large h will do"
        )
    return Bandwidth(h, None if g is None else like_input(g * unit, columns))
