"""An estimate as the library holds it: checked data, weights, bandwidth and kernel."""

import dataclasses
import functools
import itertools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.inputs import Inputs, Rule, count_rows, require
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import is_plain_call, is_traced
from jdirlin._sums.kernels import (
    DEFAULT_KERNEL,
    Kernel,
    linear_moments,
    log_directional,
    log_linear,
    log_normaliser,
    read_kernel,
)
from jdirlin._sums.pairs import Pair

_BOUND = Rule(lambda a: a < np.inf, "be a number, or -inf for no bound")
_ABOVE_BOUND = Rule(lambda a: a >= 0, "not be negative; drop the rows under the bound")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Axial:
    """A flag that stays a Python value under ``jit``."""

    on: bool


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unbounded:
    """The linear variables that are known to have no bound, and so need no mirror images."""

    columns: tuple[int, ...] = ()


class Estimate(NamedTuple):
    data: Points
    weights: jax.Array
    bandwidth: Bandwidth
    kernel: Kernel
    lower: Any
    axial: Axial
    unbounded: Unbounded = Unbounded()


def read_axial(axial: Any, data: Points) -> bool:
    if not isinstance(axial, bool | np.bool_):
        raise ValueError(f"axial must be True or False (static under jit); got {axial!r}")
    if axial and data.x is None:
        raise ValueError("axial needs directions, but data.x is None")
    return bool(axial)


def read_estimate(
    read: Inputs,
    data: Points,
    bandwidth: Bandwidth,
    weights: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    lower: Any = None,
    axial: bool = False,
    axis_name: Any = None,
) -> Estimate:
    data, unbounded = read.data(data), Unbounded()
    weights = read.weights(weights, count_rows(data), axis=axis_name)
    if lower is not None:
        if data.z is None:
            raise ValueError("lower is a bound for z, but data.z is None")
        lower = read.per_column("lower", lower, data.z.shape[1], _BOUND)
        if not is_traced(lower):
            unbounded = Unbounded(tuple(np.flatnonzero(np.isinf(np.asarray(lower))).tolist()))
        xp: Any = jnp if any(isinstance(a, jax.Array) for a in (data.z, weights)) else np
        least = xp.where(weights[:, None] > 0, data.z, np.inf).min(axis=0)
        room = require("data.z - lower", least - lower, _ABOVE_BOUND)
        if is_traced(room):
            data = data._replace(z=jnp.where(jnp.isnan(room), jnp.nan, data.z))
    return Estimate(
        data,
        weights,
        read.bandwidth(bandwidth, data),
        read_kernel(kernel),
        lower,
        Axial(read_axial(axial, data)),
        unbounded,
    )


def with_antipodes(data: Points, weights: jax.Array) -> tuple[Points, jax.Array]:
    z = None if data.z is None else jnp.concatenate([data.z, data.z])
    return Points(jnp.concatenate([data.x, -data.x]), z), jnp.concatenate([weights, weights]) / 2


def with_images(estimate: Estimate) -> tuple[Points, jax.Array]:
    """The data and weights, with the mirror images that ``axial`` and ``lower`` call for."""
    data, weights, lower = estimate.data, estimate.weights, estimate.lower
    if estimate.axial.on:
        data, weights = with_antipodes(data, weights)
    if lower is None:
        return data, weights
    bounded = lower != -jnp.inf
    mirrored = jnp.where(bounded, 2 * jnp.where(bounded, lower, 0) - data.z, data.z)
    sides = [
        [False] if i in estimate.unbounded.columns else [False, True] for i in range(len(lower))
    ]
    flips = np.array(list(itertools.product(*sides)))
    x = None if data.x is None else jnp.tile(data.x, (len(flips), 1))
    z = jnp.where(flips[:, None], mirrored, data.z).reshape(-1, len(lower))
    return Points(x, z), (jnp.all(bounded | ~flips, axis=1)[:, None] * weights).ravel()


def below_bound(z: Any, lower: Any) -> Any:
    return False if lower is None else jnp.any(z < lower, axis=-1)


def above_bound(values: jax.Array, z: Any, lower: Any, nothing: float = 0) -> jax.Array:
    """``nothing`` where ``z`` is under the bound; the NaN of a bad argument stays."""
    return jnp.where(below_bound(z, lower) & ~jnp.isnan(values), nothing, values)


def log_kernel_constant(kernel: Kernel, data: Points, bandwidth: Bandwidth) -> Any:
    """The log of the factor that gives the kernel unit mass."""
    h, g = bandwidth
    total: Any = 0.0
    if h is not None:
        total += log_normaliser(kernel, data.x.shape[1] - 1, h)
    if g is not None:
        total -= jnp.sum(jnp.log(g) + linear_moments(kernel).log_mass)
    return total


def kernel_scales(kernel: Kernel, bandwidth: Bandwidth) -> tuple:
    """The values that :func:`log_kernel` wants for each row."""
    h, g = bandwidth
    linear = () if g is None else 1 / (g * math.sqrt(2 if kernel.linear == "normal" else 1))
    return None if h is None else 0.5 / h**2, tuple(linear)


def log_kernel(kernel: Kernel, pair: Pair) -> jax.Array:
    """The log of the kernel, without its constant. ``pair.row`` is :func:`kernel_scales`."""
    angular, linear = pair.row
    scaled = [gap * scale for gap, scale in zip(pair.gaps, linear, strict=True)]
    logs = [-t * t if kernel.linear == "normal" else log_linear(kernel, t) for t in scaled]
    if angular is not None:
        logs.append(log_directional(kernel, pair.chord2 * angular))
    return functools.reduce(jnp.add, logs)


def warn_if_slow(what: str, pairs: float, nanoseconds: float, remedy: str) -> None:
    """Say first, in a plain call on a CPU, that the work will take very long."""
    minutes = pairs * nanoseconds / 60e9
    if minutes > 5 and is_plain_call() and jax.default_backend() == "cpu":
        time = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
        warnings.warn(f"{what} may take about {time} on two cores; {remedy}", stacklevel=3)
