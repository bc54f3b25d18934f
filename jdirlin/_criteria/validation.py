"""Cross-validation, and the integrated squared error against a known mixture."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jdirlin._base.devices import around_ring, over_devices
from jdirlin._base.inputs import Inputs, centres
from jdirlin._base.records import Bandwidth, Mixture, Points
from jdirlin._base.staging import compiled
from jdirlin._base.units import in_units_near
from jdirlin._base.vmf import LOG_2PI, log_overlap
from jdirlin._criteria.exact import dimension
from jdirlin._densities.estimate import kernel_scales, log_kernel, log_kernel_constant
from jdirlin._densities.mixture import finest_angle
from jdirlin._densities.sample import Sample, read_criterion, read_sample
from jdirlin._sums.kernels import DEFAULT_KERNEL, Kernel, read_kernel, require_default_kernel
from jdirlin._sums.logsumexp import pair_logsumexp
from jdirlin._sums.pairs import Pair, Side


def _log_weighted_sum(logs: jax.Array, weights: jax.Array, axis_name: Any = None) -> jax.Array:
    top = lax.stop_gradient(jnp.where(weights > 0, logs, jnp.finfo(logs.dtype).min).max())
    top = top if axis_name is None else lax.pmax(top, axis_name)
    return top + jnp.log(over_devices(weights @ jnp.exp(jnp.minimum(logs - top, 60)), axis_name))


def _log_sums(
    term: Callable, rows: Side, columns: Side, weights: Any, h: Any, axis_name: Any, unroll: int
) -> jax.Array:
    def against(visitors: tuple) -> jax.Array:
        return pair_logsumexp(term, rows, visitors[0], visitors[1], h, unroll)

    return around_ring(against, jnp.logaddexp, (columns, weights), axis_name)


def _log_kernel_of_others(kernel: Kernel, pair: Pair) -> jax.Array:
    scales, number = pair.row
    return jnp.where(number == pair.column, -jnp.inf, log_kernel(kernel, pair._replace(row=scales)))


def _log_left_out(
    bandwidth: Bandwidth, sample: Sample, kernel: Kernel, axis_name: Any
) -> jax.Array:
    """At each row, the log of the estimate less one observation there; not yet rescaled."""
    data, numbers, scales = (
        sample.data,
        sample.row_numbers(axis_name),
        kernel_scales(kernel, bandwidth),
    )
    term = functools.partial(_log_kernel_of_others, kernel)
    rows, columns = Side(data, (scales, numbers)), Side(data, numbers)
    logs = _log_sums(term, rows, columns, sample.weights, bandwidth.h, axis_name, 8)
    if sample.n is not None:  # The row's other observations stay.
        zero, rest = jnp.zeros((), logs.dtype), sample.weights - sample.own_shares()
        peak = log_kernel(kernel, Pair(zero, (zero,) * len(scales[1]), scales, None))
        some = rest > 100 * jnp.finfo(rest.dtype).eps * sample.weights  # More than rounding
        with_rest = jnp.logaddexp(logs, peak + jnp.log(jnp.where(some, rest, 1)))
        logs = jnp.where(some, with_rest, logs)
    return logs + log_kernel_constant(kernel, data, bandwidth)


@compiled("axis_name")
def likelihood_loss(
    bandwidth: Bandwidth, sample: Sample, kernel: Kernel, axis_name: Any
) -> jax.Array:
    logs = _log_left_out(bandwidth, sample, kernel, axis_name) - jnp.log1p(-sample.own_shares())
    logs = jnp.where((sample.weights == 0) & (logs == -jnp.inf), 0, logs)
    return -over_devices(sample.weights @ logs, axis_name)


def log_product_integral(q: int, pair: Pair) -> jax.Array:
    """For two components, each given as (concentration, variances)."""
    (first, row_variances), (second, column_variances) = pair.row, pair.column
    total: Any = log_overlap(q, first, second, pair.chord2) if q else 0.0
    for gap, a, b in zip(pair.gaps, row_variances, column_variances, strict=True):
        total -= (LOG_2PI + jnp.log(a + b) + gap * gap / (a + b)) / 2
    return total


def kernel_widths(bandwidth: Bandwidth) -> tuple:
    h, g = bandwidth
    return None if h is None else h**-2, () if g is None else tuple(g**2)


def _log_inner(
    first: tuple[Side, Any], second: tuple[Side, Any], h: Any, axis_name: Any = None
) -> jax.Array:
    """The log of the integral of two mixtures' product; each is its components and weights."""
    term = functools.partial(log_product_integral, dimension(first[0].points))
    return _log_weighted_sum(
        _log_sums(term, first[0], *second, h, axis_name, 1), first[1], axis_name
    )


def scaled_lscv(
    bandwidth: Bandwidth, sample: Sample, axis_name: Any
) -> tuple[jax.Array, jax.Array]:
    """A log scale and a value."""
    estimate = Side(sample.data, kernel_widths(bandwidth)), sample.weights
    square = _log_inner(estimate, estimate, bandwidth.h, axis_name)
    logs = _log_left_out(bandwidth, sample, DEFAULT_KERNEL, axis_name)
    own = over_devices(sample.weights @ sample.own_shares(), axis_name)
    cross = _log_weighted_sum(logs, sample.weights, axis_name) - jnp.log1p(-own)
    top = lax.stop_gradient(jnp.maximum(square, cross))
    return top, jnp.exp(square - top) - 2 * jnp.exp(cross - top)


@compiled("axis_name")
def _lscv(bandwidth: Bandwidth, sample: Sample, axis_name: Any) -> jax.Array:
    log_unit, (bandwidth, data) = in_units_near(bandwidth.g, bandwidth, sample.data)
    top, value = scaled_lscv(bandwidth, sample._replace(data=data), axis_name)
    return value * jnp.exp(top - log_unit)


def _require_others(sample: Sample, axis_name: Any) -> None:
    weights = sample.weights
    alone = len(weights) == 1 or (not isinstance(weights, jax.core.Tracer) and weights.max() == 1)
    if alone and sample.n is None and axis_name is None:
        raise ValueError("data must have at least two rows of positive weight to leave one out")


def lcv(
    bandwidth: Bandwidth,
    data: Points,
    *,
    weights: Any = None,
    n: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    axis_name: Any = None,
) -> jax.Array:
    """The likelihood cross-validation loss, ``-sum_i w_i log f_(-i)(X_i, Z_i)``.

    It takes any kernel, and is infinite if one of compact support leaves a row with no neighbour.
    The options are those of :func:`lscv`.

    Example:
        >>> print(f"{jd.lcv(jd.Bandwidth(g=1.0), jd.Points(z=[0.0, 1.0])):.4f}")
        1.4189
    """
    _, bandwidth, sample = read_criterion("lcv", 2, bandwidth, data, weights, n, axis_name)
    _require_others(sample, axis_name)
    return likelihood_loss(bandwidth, sample, read_kernel(kernel), axis_name)


def lscv(
    bandwidth: Bandwidth,
    data: Points,
    *,
    weights: Any = None,
    n: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    axis_name: Any = None,
) -> jax.Array:
    """The least-squares cross-validation loss, ``int f**2 - 2 mean f_(-i)(X_i, Z_i)``.

    Args:
        bandwidth: As for :func:`kde_pdf`.
        data: As for :func:`kde_pdf`.
        weights: Shape ``(rows,)``. Each row is one observation, of this weight.
        n: The count behind a frequency table. A row then holds ``n`` times its share of the
            observations, as if it were repeated.
        kernel: Only the default. Static.
        axis_name: Inside ``shard_map``, the mesh axis along which the data are sharded. Static.

    Example:
        >>> print(f"{jd.lscv(jd.Bandwidth(g=1.0), jd.Points(z=[0.0, 1.0])):.4f}")
        -0.2330
    """
    require_default_kernel(kernel, "lscv")
    _, bandwidth, sample = read_criterion("lscv", 15, bandwidth, data, weights, n, axis_name)
    _require_others(sample, axis_name)
    return _lscv(bandwidth, sample, axis_name)


@compiled()
def _ise(bandwidth: Bandwidth, sample: Sample, mixture: Mixture) -> jax.Array:
    log_unit, (bandwidth, data, mixture) = in_units_near(
        bandwidth.g, bandwidth, sample.data, mixture
    )
    variances = () if mixture.sigma is None else tuple(mixture.sigma.T**2)
    truth = Side(centres(mixture), (mixture.kappa, variances)), mixture.weights
    estimate = Side(data, kernel_widths(bandwidth)), sample.weights
    h = None if bandwidth.h is None else jnp.minimum(bandwidth.h, finest_angle(mixture))
    pairs = (estimate, estimate), (estimate, truth), (truth, truth)
    logs = jnp.stack([_log_inner(first, second, h) for first, second in pairs])
    top = lax.stop_gradient(logs.max())
    square, cross, true_square = jnp.exp(logs - top)
    return (square - 2 * cross + true_square) * jnp.exp(top - log_unit)


def ise(
    bandwidth: Bandwidth,
    data: Points,
    mixture: Mixture,
    *,
    weights: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
) -> jax.Array:
    """The integrated squared error ``int (estimate - mixture)**2``, in closed form.

    It holds for the default kernel alone.

    Example:
        >>> normal = jd.Mixture([1.0], mean=[0.0], sigma=[1.0])
        >>> print(f"{jd.ise(jd.Bandwidth(g=1.0), jd.Points(z=[1.0]), normal):.4f}")
        0.1248
    """
    require_default_kernel(kernel, "ise")
    read = Inputs(bandwidth, data, mixture, weights)
    sample, mixture = read_sample(read, data, weights, None), read.mixture(mixture)
    ours, theirs = (
        [None if a is None else a.shape[1] for a in p] for p in (sample.data, centres(mixture))
    )
    if ours != theirs:
        raise ValueError(
            f"data and mixture must have the same columns of x and z; got {ours} and {theirs}"
        )
    return _ise(read.bandwidth(bandwidth, sample.data), sample, mixture)
