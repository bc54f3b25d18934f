"""The bootstrap MISE, by a sum over pairs."""

from typing import Any

import jax
import jax.numpy as jnp

from jdirlin._base.devices import around_ring, over_devices
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled
from jdirlin._base.units import in_units_near
from jdirlin._criteria.exact import dimension
from jdirlin._criteria.factors import (
    DirectionPairs,
    Factors,
    combine,
    directional_factors,
    linear_factors,
    log_kernel_roughness,
    scaled_total,
)
from jdirlin._densities.sample import Sample, read_criterion
from jdirlin._sums.interpolation import Axis, lagrange, stencil
from jdirlin._sums.kernels import DEFAULT_KERNEL, Kernel, require_default_kernel
from jdirlin._sums.pairs import Pair, Side, pair_sum
from jdirlin._sums.separations import ORDER, LogAxis


def scaled_bootstrap_mise(
    bandwidth: Bandwidth, sample: Sample, pilot: Bandwidth, axis_name: Any, reduced: bool = False
) -> tuple[jax.Array, jax.Array]:
    """A log scale and a value."""
    (h, g), q, n = bandwidth, dimension(sample.data), sample.size(axis_name)
    top: Any = 0.0
    if h is not None:
        # The directional factors depend on a pair only through its chord, so we tabulate them.
        size = 2049 if h.dtype == jnp.float64 else 513
        axis, kappa = LogAxis.spanning(4, 2 * pilot.h, size), pilot.h**-2
        pairs = DirectionPairs(axis.nodes(size), kappa[None], kappa[None])
        factors = directional_factors(q, pairs, h, n, reduced=reduced)
        top = jax.lax.stop_gradient(factors.log_scale.max())
        table = factors.values * jnp.exp(factors.log_scale - top)

    def term(pair: Pair) -> jax.Array:
        directional = linear = None
        if h is not None:
            first, offset = stencil(axis.position(pair.chord2), Axis(size, periodic=False), ORDER)
            weights = [lagrange(offset, node, ORDER) for node in range(ORDER)]
            values = [
                sum(
                    w * row.at[first + i].get(mode="promise_in_bounds")
                    for i, w in enumerate(weights)
                )
                for row in table
            ]
            directional = Factors(0.0, jnp.stack(values))  # type: ignore[arg-type]
        if g is not None:
            linear = linear_factors(pair.gaps, 2 * pilot.g**2, g, reduced)
        log_scale, values = combine(directional, linear, n)  # type: ignore[assignment]
        return sum(values) * jnp.exp(log_scale)

    def against(columns: tuple) -> jax.Array:
        return pair_sum(term, Side(sample.data), Side(columns[0]), columns[1], pilot.h, unroll=1)

    rows = around_ring(against, jnp.add, sample[:2], axis_name)
    bias = over_devices(sample.weights @ rows, axis_name)
    return scaled_total(log_kernel_roughness(q, bandwidth) - jnp.log(n), Factors(top, bias))


@compiled("axis_name")
def _bootstrap_mise(
    bandwidth: Bandwidth, sample: Sample, pilot: Bandwidth, axis_name: Any
) -> jax.Array:
    log_unit, (bandwidth, data, pilot) = in_units_near(bandwidth.g, bandwidth, sample.data, pilot)
    top, value = scaled_bootstrap_mise(bandwidth, sample._replace(data=data), pilot, axis_name)
    return jnp.exp(top + jnp.log(value) - log_unit)


def bootstrap_mise(
    bandwidth: Bandwidth,
    data: Points,
    pilot: Bandwidth,
    *,
    weights: Any = None,
    n: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    axis_name: Any = None,
) -> jax.Array:
    """The exact MISE if the truth were the estimate with bandwidth ``pilot``. Nothing is resampled.

    Keep the pilot fixed while the bandwidth varies. It takes time in ``n**2``;
    :func:`select_bandwidth` has a faster way. The options are those of :func:`lscv`.

    Example:
        >>> data, pilot = jd.Points(z=[0.0, 1.0, 3.0]), jd.Bandwidth(g=0.5)
        >>> print(f"{jd.bootstrap_mise(jd.Bandwidth(g=0.6), data, pilot):.4f}")
        0.1073
    """
    require_default_kernel(kernel, "the bootstrap MISE")
    read, bandwidth, sample = read_criterion(
        "bootstrap_mise", 25, bandwidth, data, weights, n, axis_name
    )
    return _bootstrap_mise(
        bandwidth, sample, read.bandwidth(pilot, sample.data, "pilot"), axis_name
    )
