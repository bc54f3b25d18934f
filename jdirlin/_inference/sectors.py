"""The probability of a sector of the circle and a range of ``z``."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from jdirlin._base.inputs import NOT_NAN, Inputs, Rule, require
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled, scan
from jdirlin._base.vmf import log_peak
from jdirlin._densities.estimate import Estimate, read_estimate, with_images
from jdirlin._inference.quantiles import require_one_column
from jdirlin._inference.shares import TILE, normal_tail, standardised
from jdirlin._sums.pairs import even_size, in_blocks

_WIDTH = Rule(
    lambda a: (a >= 0) & (a <= 2 * np.pi + 1e-6), "lie in [0, 2 pi]; convert degrees to radians"
)
_ORDERED = Rule(lambda a: a >= 0, "not be negative; give the smaller end first")


def _slope_mass(near: jax.Array, far: jax.Array, kappa: jax.Array) -> jax.Array:
    """The von Mises mass between two angles in [0, pi] from the mode, to relative accuracy."""
    count, decay = (24, 36) if near.dtype == np.float64 else (14, 18)
    nodes, weights = (table.astype(near.dtype) for table in legendre.leggauss(count))
    # Stop where the density has fallen by exp(-decay), so that one rule serves every kappa.
    sine2 = lax.stop_gradient(jnp.sin(near / 2) ** 2 + decay / (2 * kappa))
    end = jnp.where(sine2 < 1, 2 * jnp.arcsin(jnp.sqrt(sine2)), 4)
    half = (jnp.where(far > end, end, far) - near) / 2
    angle = near[..., None] + half[..., None] * (1 + nodes)
    return half * (jnp.exp(log_peak(1, kappa) - 2 * kappa * jnp.sin(angle / 2) ** 2) @ weights)


def _arc_mass(centre: jax.Array, width: jax.Array, x: jax.Array, kappa: jax.Array) -> jax.Array:
    """The mass of each arc under the kernel at each row of ``x``, shape ``(..., rows)``."""
    cos, sin = centre[..., :1], centre[..., 1:]
    offset = jnp.arctan2(cos * x[:, 1] - sin * x[:, 0], cos * x[:, 0] + sin * x[:, 1])
    offset = jnp.where(offset < 0, -offset, offset)[..., None]
    # The arc lies in [-pi, 2 pi]: three half turns, on each of which the density is monotone.
    starts = np.pi * np.array([-1, 0, 1], x.dtype)

    def clamped(angle: jax.Array, top: Any) -> jax.Array:
        return jnp.where(angle < starts, starts, jnp.where(angle >= top, starts + np.pi, angle))

    tops = starts + np.array([np.pi, np.pi, np.inf], x.dtype)
    low, high = (clamped(offset + side * width[..., None, None] / 2, tops) for side in (-1, 1))
    rising, modes = np.array([True, False, True]), np.array([0, 0, 2 * np.pi], x.dtype)
    near, far = jnp.where(rising, modes - high, low), jnp.where(rising, modes - low, high)
    return _slope_mass(near, far, kappa).sum(axis=-1)


def _range_mass(between: tuple, z: jax.Array, estimate: Estimate) -> jax.Array:
    if estimate.lower is not None:
        between = tuple(jnp.where(e < estimate.lower[0], estimate.lower[0], e) for e in between)
    low, high = (standardised(end[..., None], z[:, 0], estimate.bandwidth.g) for end in between)
    side = jnp.where(low > 0, 1, -1).astype(z.dtype)  # Two small tails do not cancel.
    return side * (normal_tail(side * low) - normal_tail(side * high))


@compiled("shape")
def _probability(
    centre: jax.Array, width: jax.Array, between: Any, estimate: Estimate, shape: tuple
) -> jax.Array:
    data, weights = with_images(estimate._replace(lower=None) if between is None else estimate)
    size = even_size(len(weights), max(1, TILE // (16 * max(1, math.prod(shape)))))

    @jax.checkpoint
    def add(total: jax.Array, block: tuple) -> tuple[jax.Array, None]:
        (x, z), weight = block
        mass = _arc_mass(centre, width, x, estimate.bandwidth.h**-2)
        if between is not None:
            mass *= _range_mass(between, z, estimate)
        return total + mass @ weight, None

    blocks = in_blocks(data, size), in_blocks(weights, size, fill="zero")
    return scan(add, jnp.zeros(shape, weights.dtype), blocks)[0]


def sector_probability(
    centre: Any,
    width: Any,
    data: Points,
    bandwidth: Bandwidth,
    *,
    between: tuple[Any, Any] | None = None,
    weights: Any = None,
    lower: Any = None,
    axial: bool = False,
) -> jax.Array:
    """The integral of :func:`kde_pdf` over an arc of the circle and a range of ``z``.

    Args:
        centre: The middle of the arc: unit vectors, shape ``(..., 2)``.
        width: The arc's whole length in radians, from 0 to ``2 pi``.
        data: On the circle or the cylinder. The arguments not listed are as in :func:`kde_pdf`.
        between: The ends ``(low, high)`` of the range, which may be infinite; by default, every
            ``z``. They broadcast with ``width`` and the leading shape of ``centre``.

    Example:
        >>> data = jd.Points(x=jd.from_compass([0, 180]), z=[2.0, 6.0])
        >>> north, bandwidth = jd.from_compass(0), jd.Bandwidth(0.1, 1.0)
        >>> print(f"{jd.sector_probability(north, np.pi, data, bandwidth, between=(2, 9)):.3f}")
        0.250
    """
    read = Inputs(centre, data, bandwidth, weights)
    estimate = read_estimate(read, data, bandwidth, weights, lower=lower, axial=axial)
    centre, width = read.directions("centre", centre), read.array("width", width, _WIDTH)
    if data.x is None or estimate.data.x.shape[1] != 2 or centre.shape[-1] != 2:
        raise ValueError("data.x and centre must lie on the circle, with shape (..., 2)")
    if between is not None:
        if data.z is None or not isinstance(between, tuple | list) or len(between) != 2:
            raise ValueError("between must be a pair (low, high), and data must have a z")
        require_one_column(estimate.data)
        between = tuple(read.array("between", end, NOT_NAN) for end in between)
    shapes = [centre.shape[:-1], width.shape, *(end.shape for end in between or ())]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"centre, width and between must broadcast; got {shapes}") from None
    if between is not None:
        order = (between[1] >= between[0]).astype(read.dtype) - 1
        between = between[0] + require("the length of between", order, _ORDERED), between[1]
    return _probability(centre, width, between, estimate, shape)
