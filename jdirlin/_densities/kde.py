"""The kernel density estimator."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jdirlin._base.devices import over_devices
from jdirlin._base.inputs import Inputs, count_rows, has_columns
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled, if_needed, scan, varying_axes
from jdirlin._densities import gridded
from jdirlin._densities.estimate import (
    Estimate,
    above_bound,
    kernel_scales,
    log_kernel,
    log_kernel_constant,
    read_estimate,
    warn_if_slow,
    with_images,
)
from jdirlin._sums.exponential import fast_exp
from jdirlin._sums.kernels import DEFAULT_KERNEL, Kernel
from jdirlin._sums.logsumexp import pair_logsumexp
from jdirlin._sums.pairs import Side, even_size, in_blocks, map_rows, pair_sum, pair_tile


def _coordinates(points: Points) -> int:
    return sum(part.shape[1] for part in points if part is not None)


@compiled("axis_name")
def log_density(at: Points, estimate: Estimate, axis_name: Any = None) -> jax.Array:
    """The log of the estimate at rows of points."""
    kernel, bandwidth = estimate.kernel, estimate.bandwidth
    data, weights = with_images(estimate)
    rows = Side(at, kernel_scales(kernel, bandwidth))
    log = pair_logsumexp(
        functools.partial(log_kernel, kernel), rows, Side(data), weights, bandwidth.h
    )
    if axis_name is not None:
        top = lax.pmax(jnp.maximum(lax.stop_gradient(log), jnp.finfo(log.dtype).min), axis_name)
        log = top + jnp.log(lax.psum(jnp.exp(log - top), axis_name))
    log += log_kernel_constant(kernel, data, bandwidth)
    return above_bound(log, at.z, estimate.lower, -jnp.inf)


@compiled("axis_name")
def density(at: Points, estimate: Estimate, axis_name: Any = None) -> jax.Array:
    """The estimate at rows of points."""
    if _coordinates(at) > 4:  # The constant can overflow as the sum underflows.
        return jnp.exp(log_density(at, estimate, axis_name))
    kernel, bandwidth = estimate.kernel, estimate.bandwidth
    data, weights = with_images(estimate)
    rows = Side(at, kernel_scales(kernel, bandwidth))
    total = pair_sum(lambda pair: fast_exp(log_kernel(kernel, pair)), rows, Side(data), weights)
    total = over_devices(total, axis_name) * jnp.exp(log_kernel_constant(kernel, data, bandwidth))
    return above_bound(total, at.z, estimate.lower)


def _read(at: Points, data: Points, bandwidth: Bandwidth, *options: Any) -> tuple:
    read = Inputs(at, data, bandwidth, options[0])
    estimate = read_estimate(read, data, bandwidth, *options)
    rows, shape = read.queries(at, estimate.data, has_columns(data.z))
    _require_replicated(rows, options[-1])
    return rows, estimate, shape


def _require_replicated(at: Points, axis_name: Any) -> None:
    if axis_name is not None and any(axis_name in varying_axes(a) for a in jax.tree.leaves(at)):
        raise ValueError(
            f"axis_name says that the data are sharded along {axis_name!r}, so the query points "
            "must not be; shard them along another axis, or leave the data whole"
        )


def _warn_if_slow(at: Points, estimate: Estimate) -> None:
    warn_if_slow(
        "the exact sum over all pairs",
        count_rows(at) * count_rows(estimate.data),
        1 + _coordinates(at) / 40,
        "kde_pdf(..., tolerance=1e-6) on the cylinder, or kde_grid, is far faster",
    )


def kde_pdf(
    at: Points,
    data: Points,
    bandwidth: Bandwidth,
    *,
    weights: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    lower: Any = None,
    axial: bool = False,
    tolerance: float | None = None,
    axis_name: Any = None,
) -> jax.Array:
    """The estimate ``c_h / g sum_i w_i L((1 - x'X_i) / h**2) K((z - Z_i) / g)``.

    It is a density per unit of surface measure (radians, steradians) and per unit of ``z``.

    Args:
        at: Where to evaluate. The leading shapes of ``x`` and ``z`` broadcast to the result's.
        data: ``x`` of shape ``(n, q + 1)``, ``z`` of shape ``(n,)`` or ``(n, p)``, or both.
        bandwidth: ``h`` if there is an ``x``, and ``g`` if there is a ``z``.
        weights: Shape ``(n,)``, not negative. They are scaled to sum to 1.
        kernel: The kernels L and K. Static.
        lower: A lower bound for ``z``: scalar, or ``(p,)`` with ``-inf`` for none. The mass that
            would fall below it is reflected, so the total stays 1.
        axial: Treat ``x`` and ``-x`` as one, so that ``f(x) = f(-x)``. Static.
        tolerance: Allow an error of this share of the peak density, beyond rounding, for time
            that is nearly linear. For the circle, the line and the cylinder, with the default
            kernel. Where the grid cannot meet it, the exact sum is taken. Static.
        axis_name: Inside ``shard_map``, the mesh axis along which the data are sharded. Static.

    Example:
        >>> data = jd.Points(x=jd.from_compass([350, 355, 5, 10]))
        >>> north = jd.Points(x=jd.from_compass(0))
        >>> print(f"{jd.kde_pdf(north, data, jd.Bandwidth(h=50**-0.5)):.4f}")
        1.8214
    """
    rows, estimate, shape = _read(at, data, bandwidth, weights, kernel, lower, axial, axis_name)

    def exact() -> jax.Array:
        _warn_if_slow(rows, estimate)
        return density(rows, estimate)

    if tolerance is None or not gridded.is_worthwhile(rows, estimate, tolerance):
        _warn_if_slow(rows, estimate)
        return density(rows, estimate, axis_name).reshape(shape)
    plan = gridded.plan(rows, estimate, tolerance)
    values = if_needed(
        plan.too_coarse, exact, lambda: gridded.density(rows, estimate, plan, tolerance)
    )
    return over_devices(values, axis_name).reshape(shape)


def kde_logpdf(
    at: Points,
    data: Points,
    bandwidth: Bandwidth,
    *,
    weights: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    lower: Any = None,
    axial: bool = False,
    axis_name: Any = None,
) -> jax.Array:
    """The log of :func:`kde_pdf`, whose arguments it shares.

    With the default kernel it stays finite and accurate however far from the data.

    Example:
        >>> at, data = jd.Points(z=40.0), jd.Points(z=[0.0])
        >>> print(f"{jd.kde_logpdf(at, data, jd.Bandwidth(g=1.0)):.2f}")
        -800.92
    """
    rows, estimate, shape = _read(at, data, bandwidth, weights, kernel, lower, axial, axis_name)
    _warn_if_slow(rows, estimate)
    return log_density(rows, estimate, axis_name).reshape(shape)


@compiled("axis_name")
def _grid(axes: Points, estimate: Estimate, axis_name: Any) -> jax.Array:
    kernel, (h, g) = estimate.kernel, estimate.bandwidth
    data, weights = with_images(estimate)
    size = even_size(len(weights), 512)
    blocks = in_blocks(data, size), in_blocks(weights, size, fill="zero")

    def factor(at: Points, block: Points, bandwidth: Bandwidth) -> jax.Array:
        pair = pair_tile(at, block, h)._replace(row=kernel_scales(kernel, bandwidth))
        return jnp.exp(log_kernel(kernel, pair) + log_kernel_constant(kernel, data, bandwidth))

    def panel(x: jax.Array, z: jax.Array) -> jax.Array:
        @jax.checkpoint
        def add(total: jax.Array, block: tuple) -> tuple[jax.Array, None]:
            angular = factor(Points(x=x), Points(x=block[0].x), Bandwidth(h=h))
            linear = factor(Points(z=z), Points(z=block[0].z), Bandwidth(g=g))
            return total + jnp.einsum("nx,nz->xz", angular, linear * block[1][:, None]), None

        return scan(add, jnp.zeros((len(x), len(z)), x.dtype), blocks)[0]

    def strip(x: jax.Array) -> jax.Array:
        return map_rows(lambda z: panel(x, z).T, axes.z, 4096).T

    values = map_rows(strip, axes.x, 4096 if axes.x.shape[1] < 32 else 128)
    return above_bound(over_devices(values, axis_name), axes.z, estimate.lower)


def kde_grid(
    axes: Points,
    data: Points,
    bandwidth: Bandwidth,
    *,
    weights: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    lower: Any = None,
    axial: bool = False,
    axis_name: Any = None,
) -> jax.Array:
    """:func:`kde_pdf` at every ``axes.x`` with every ``axes.z``, as a matrix product.

    The result's shape is the leading shape of ``axes.x``, then that of ``axes.z``. The other
    arguments are those of :func:`kde_pdf`.

    Example:
        >>> data = jd.Points(x=jd.from_compass([10, 80]), z=[3.0, 5.0])
        >>> axes = jd.Points(x=jd.from_compass(np.arange(360)), z=np.linspace(0, 10, 50))
        >>> jd.kde_grid(axes, data, jd.Bandwidth(0.3, 1.0)).shape
        (360, 50)
    """
    read = Inputs(axes, data, bandwidth, weights)
    estimate = read_estimate(read, data, bandwidth, weights, kernel, lower, axial, axis_name)
    parts = read.query_parts(axes, estimate.data, has_columns(data.z), "axes")
    shape = sum((part.shape[:-1] for part in parts if part is not None), ())
    rows = jax.tree.map(lambda part: part.reshape(-1, part.shape[-1]), parts)
    _require_replicated(rows, axis_name)
    evaluate = density if rows.x is None or rows.z is None else _grid
    return evaluate(rows, estimate, axis_name).reshape(shape)
