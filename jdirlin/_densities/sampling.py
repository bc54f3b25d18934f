"""Draws from estimates and mixtures.

Angles, and offsets from a kernel other than the normal, come from a finely tabulated quantile
function. That serves every kernel, dimension and concentration without a rejection loop, and
makes the draws differentiable in the bandwidth.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

from jdirlin._base.inputs import Inputs, has_columns, like_input, require_integer
from jdirlin._base.records import Bandwidth, Mixture, Points
from jdirlin._base.staging import compiled, scan
from jdirlin._densities.estimate import Estimate, read_estimate
from jdirlin._sums.kernels import (
    DEFAULT_KERNEL,
    Kernel,
    angle_edges,
    linear_panels,
    log_angle_density,
    log_linear,
)

_CELLS = 8192


def _draw(key: jax.Array, edges: jax.Array, log_density: Callable, table: jax.Array) -> jax.Array:
    """One draw for each entry of ``table``, which picks a row of the cells' ``edges``."""
    logs = log_density((edges[:, 1:] + edges[:, :-1]) / 2)
    masses = jnp.exp(logs - lax.stop_gradient(logs.max(axis=1, keepdims=True))) * jnp.diff(edges)
    below = jnp.pad(jnp.cumsum(masses, axis=1), ((0, 0), (1, 0)))
    level = random.uniform(key, table.shape, edges.dtype) * below[table, -1]
    last = masses.shape[1] - 1

    def halve(cell: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
        trial = jnp.minimum(cell + stride, last)
        return jnp.where(below[table, trial] <= level, trial, cell), None

    strides = 2 ** np.arange(last.bit_length(), dtype=np.int32)[::-1]
    cell = scan(halve, jnp.zeros(table.shape, np.int32), strides)[0]
    low, high = below[table, cell], below[table, cell + 1]
    share = (level - low) / jnp.where(high > low, high - low, 1)
    return edges[table, cell] + share * (edges[table, cell + 1] - edges[table, cell])


def _subdivided(edges: Any) -> jax.Array:
    steps = np.linspace(0, 1, 128, endpoint=False, dtype=edges.dtype)
    inner = edges[:-1, None] + jnp.diff(edges)[:, None] * steps
    return jnp.append(inner, edges[-1])[None]


def _vmf_angles(key: jax.Array, q: int, kappa: jax.Array, table: jax.Array) -> jax.Array:
    reach = (math.sqrt(q) + 9) / 2  # In standard deviations; the mass beyond is under 1e-17.
    top = np.pi * reach * jnp.maximum(kappa, reach**2)[:, None] ** -0.5

    def log_density(angle: jax.Array) -> jax.Array:
        return (q - 1) * jnp.log(jnp.sin(angle)) - 2 * jnp.sin(angle / 2) ** 2 * kappa[:, None]

    return _draw(key, top * np.linspace(0, 1, _CELLS + 1, dtype=kappa.dtype), log_density, table)


def _turned(key: jax.Array, centre: jax.Array, angle: jax.Array) -> jax.Array:
    """Each centre, turned by its angle in a uniformly random direction."""
    normal = random.normal(key, centre[:, 1:].shape, centre.dtype)
    normal = jnp.where(normal == 0, 1e-9, normal)
    side = normal / jnp.linalg.norm(normal, axis=1, keepdims=True)
    # Reflect the first axis onto the centre, or onto its antipode if that is the farther.
    mirror = centre.at[:, 0].add(jnp.where(centre[:, 0] < 0, -1, 1).astype(centre.dtype))
    along = jnp.sum(mirror[:, 1:] * side, axis=1) / jnp.abs(mirror[:, 0])
    tangent = jnp.pad(side, ((0, 0), (1, 0))) - along[:, None] * mirror
    return jnp.cos(angle)[:, None] * centre + jnp.sin(angle)[:, None] * tangent


def _signs(key: jax.Array, like: jax.Array) -> jax.Array:
    return random.rademacher(key, like.shape, like.dtype)


def _pick(key: jax.Array, n: int, weights: jax.Array) -> jax.Array:
    return random.choice(key, len(weights), (n,), p=lax.stop_gradient(weights))


def _spoiled(sample: Points, parameters: Any) -> Points:
    """NaN if any parameter is, even one that no draw happened to touch."""
    bad = functools.reduce(
        jnp.logical_or, [jnp.isnan(a).any() for a in jax.tree.leaves(parameters)]
    )
    return jax.tree.map(lambda part: jnp.where(bad, jnp.nan, part), sample)


@compiled("n")
def _kde_sample(key: jax.Array, n: int, estimate: Estimate) -> Points:
    keys, kernel, (h, g) = random.split(key, 6), estimate.kernel, estimate.bandwidth
    rows = _pick(keys[0], n, estimate.weights)
    x, z = jax.tree.map(lambda part: part[rows], estimate.data)
    if x is not None:
        q, table = x.shape[1] - 1, jnp.zeros(n, np.int32)
        if kernel.directional == "vmf":
            angle = _vmf_angles(keys[1], q, h[None] ** -2, table)
        else:
            log_density = functools.partial(log_angle_density, kernel, q, h)
            angle = _draw(keys[1], _subdivided(angle_edges(kernel, q, h)), log_density, table)
        x = _turned(keys[2], x, angle)
        if estimate.axial.on:
            x *= _signs(keys[3], angle)[:, None]
    if z is not None:
        if kernel.linear == "normal":
            z += g * random.normal(keys[4], z.shape, z.dtype)
        else:
            edges = _subdivided(linear_panels(kernel.linear)[1].astype(z.dtype))
            table = jnp.zeros(z.shape, np.int32)
            offset = _draw(keys[4], edges, functools.partial(log_linear, kernel), table)
            z += g * offset * _signs(keys[5], z)
        if estimate.lower is not None:
            z = jnp.where(z < estimate.lower, 2 * estimate.lower - z, z)
    return _spoiled(Points(x, z), estimate)


def kde_sample(
    key: jax.Array,
    n: int,
    data: Points,
    bandwidth: Bandwidth,
    *,
    weights: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    lower: Any = None,
    axial: bool = False,
) -> Points:
    """``n`` independent draws from :func:`kde_pdf`, shaped like the data. ``n`` is static.

    The draws are differentiable in the data and the bandwidth, but not in the weights.

    Example:
        >>> data = jd.Points(x=jd.from_compass([10, 80]), z=[0.1, 5.0])
        >>> draws = jd.kde_sample(jax.random.key(0), 500, data, jd.Bandwidth(0.3, 1.0), lower=0)
        >>> draws.x.shape, bool(draws.z.min() >= 0)
        ((500, 2), True)
    """
    read = Inputs(data, bandwidth, weights)
    estimate = read_estimate(read, data, bandwidth, weights, kernel, lower, axial)
    x, z = _kde_sample(key, require_integer("n", n, 0), estimate)
    return Points(x, like_input(z, has_columns(data.z)))


@compiled("n")
def _mixture_sample(key: jax.Array, n: int, mixture: Mixture) -> Points:
    keys, (weights, mu, kappa, mean, sigma) = random.split(key, 4), mixture
    rows, x, z = _pick(keys[0], n, weights), None, None
    if mu is not None:
        x = _turned(keys[1], mu[rows], _vmf_angles(keys[2], mu.shape[1] - 1, kappa, rows))
    if mean is not None:
        z = mean[rows] + sigma[rows] * random.normal(keys[3], (n, mean.shape[1]), mean.dtype)
    return _spoiled(Points(x, z), mixture)


def mixture_sample(key: jax.Array, n: int, mixture: Mixture) -> Points:
    """``n`` independent draws from :func:`mixture_pdf`. ``n`` is static.

    The draws are differentiable in everything but the weights.

    Example:
        >>> mixture = jd.Mixture([1.0], mu=[[0.0, 0.0, 1.0]], kappa=[1e8])
        >>> print(f"{jd.mixture_sample(jax.random.key(0), 100, mixture).x[:, 2].min():.4f}")
        1.0000
    """
    x, z = _mixture_sample(key, require_integer("n", n, 0), Inputs(mixture).mixture(mixture))
    return Points(x, like_input(z, has_columns(mixture.mean)))
