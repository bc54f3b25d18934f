"""The estimate to a stated tolerance: spread on a grid, smooth by FFT, and interpolate."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jdirlin._base.inputs import count_rows, require_tolerance
from jdirlin._base.records import Points
from jdirlin._base.staging import compiled, if_needed
from jdirlin._densities.estimate import Estimate, above_bound, log_kernel_constant, with_images
from jdirlin._sums.interpolation import Axis, interpolate, spread
from jdirlin._sums.kernels import require_default_kernel


class Plan(NamedTuple):
    """Where the data and the queries lie along the grid's periodic z axis."""

    too_coarse: jax.Array
    data: Any = None
    at: Any = None
    far: Any = False  # Queries beyond the reach of every kernel
    spacing: Any = None


def is_worthwhile(at: Points, estimate: Estimate, tolerance: Any) -> bool:
    """Check that the method applies, and say whether the exact sum would be slower."""
    require_tolerance(tolerance)
    require_default_kernel(estimate.kernel, "tolerance")
    if (at.x is not None and at.x.shape[1] > 2) or (at.z is not None and at.z.shape[1] > 1):
        raise ValueError("tolerance needs q = 1 and at most one linear variable; leave it out")
    rows, columns = count_rows(at), count_rows(estimate.data)
    return rows * columns > 2**24 + 500 * (rows + columns)


def _size(at: Points, estimate: Estimate) -> int:
    """Nodes on each axis. Shapes are static, so this goes by what the exact sum would cost."""
    pairs = count_rows(at) * count_rows(estimate.data)
    if at.x is None or at.z is None:
        return 2**17
    return 2048 if pairs > 2**32 else 1024 if pairs > 2**27 else 512


def _order(tolerance: float) -> int:
    return 4 if tolerance >= 1e-2 else 6 if tolerance >= 1e-4 else 8 if tolerance >= 1e-7 else 12


def _widest_spacing(tolerance: float) -> float:
    """In bandwidths, from Lagrange's remainder and the largest derivative of a Gaussian."""
    order = _order(tolerance)
    odd = math.prod(range(1, order, 2))
    error = (odd / 2 ** (order // 2)) ** 2 / math.factorial(order) * odd
    # Four interpolations, and a factor 2 for the overlap of neighbouring kernels.
    return (tolerance / (8 * error)) ** (1 / order)


def _close_gaps(data: jax.Array, at: jax.Array, reach: jax.Array) -> tuple:
    """Shorten every gap in the data that no kernel spans, so that outliers cost few nodes."""
    order = jnp.sort(lax.stop_gradient(data))
    gaps = jnp.diff(order, prepend=order[0])
    opens = gaps > 2 * reach
    # Positions count from the start of each run, which keeps their digits after a huge gap.
    start = lax.cummax(jnp.where(opens, order, order[0]))
    lengths = jnp.where(opens, jnp.roll(order - start, 1) + 2 * reach, 0)
    offset, borders = jnp.cumsum(lengths), (order[1:] + order[:-1]) / 2

    def moved(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        nearest = jnp.searchsorted(borders, lax.stop_gradient(z))
        return z - start[nearest] + offset[nearest], jnp.abs(z - order[nearest]) > reach

    return moved(data)[0], *moved(at)


@compiled("tolerance")
def plan(at: Points, estimate: Estimate, tolerance: float) -> Plan:
    size, widest = _size(at, estimate), _widest_spacing(tolerance)
    h, g = lax.stop_gradient(estimate.bandwidth)
    coarse = jnp.array(False) if h is None else 2 * np.pi / size > widest * (h**-2 + 0.5) ** -0.5
    if g is None:
        return Plan(coarse)
    data, z = with_images(estimate)[0].z[:, 0], at.z[:, 0]
    reach = g[0] * (math.sqrt(-2 * math.log(tolerance)) + 1)
    low, high = lax.stop_gradient((data.min(), data.max()))
    data, z, far = if_needed(
        high - low + 2 * reach > size * widest * g[0],
        functools.partial(_close_gaps, data, z, reach),
        lambda: (data - low, z - low, (z < low - reach) | (z > high + reach)),
    )
    spacing = (lax.stop_gradient(data.max()) + 2 * reach) / size
    return Plan(coarse | (spacing > widest * g[0]), data, jnp.where(far, 0, z), far, spacing)


@compiled("tolerance")
def density(at: Points, estimate: Estimate, plan: Plan, tolerance: float) -> jax.Array:
    (data, weights), (h, g) = with_images(estimate), estimate.bandwidth
    size, order = _size(at, estimate), _order(tolerance)
    lags = np.fft.fftfreq(size, 1 / size).astype(weights.dtype)
    sources, targets, kernels = [], [], []
    if h is not None:
        per_radian = size / (2 * np.pi)
        sources.append(jnp.arctan2(data.x[:, 1], data.x[:, 0]) * per_radian)
        targets.append(jnp.arctan2(at.x[:, 1], at.x[:, 0]) * per_radian)
        kernels.append(jnp.exp(-2 * (np.sin(lags * (np.pi / size)) / h) ** 2))
    if g is not None:
        sources.append(plan.data / plan.spacing)
        targets.append(plan.at / plan.spacing)
        kernels.append(jnp.exp(-((lags * (plan.spacing / g[0])) ** 2) / 2))
    axes = [Axis(size, periodic=True)] * len(kernels)
    responses = [jnp.fft.fft(kernel).real for kernel in kernels]
    response = functools.reduce(jnp.outer, responses)[..., : size // 2 + 1]
    smooth = jnp.fft.irfftn(jnp.fft.rfftn(spread(sources, weights, axes, order)) * response)
    values = interpolate(smooth, targets, axes, order)
    values *= jnp.exp(log_kernel_constant(estimate.kernel, data, estimate.bandwidth))
    values = jnp.where((values < 0) | (plan.far & ~jnp.isnan(values)), 0, values)
    return above_bound(values, at.z, estimate.lower)
