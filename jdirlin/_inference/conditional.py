"""Marginal and conditional densities of an estimate, and its conditional means."""

from typing import Any

import jax
import jax.numpy as jnp

from jdirlin._base.inputs import Inputs, has_columns, like_input, require_choice
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled, if_needed
from jdirlin._densities.estimate import (
    Estimate,
    below_bound,
    log_kernel_constant,
    read_estimate,
    with_images,
)
from jdirlin._densities.kde import density, log_density
from jdirlin._inference.shares import (
    by_rows,
    from_peak,
    log_kernels,
    marginal,
    normal_density,
    normal_tail,
    part,
    relative_log_kernels,
    scaled_terms,
    shares,
    standardised,
)
from jdirlin._sums.kernels import DEFAULT_KERNEL, Kernel


def read_joint(read: Inputs, data: Points, bandwidth: Bandwidth, **options: Any) -> Estimate:
    estimate = read_estimate(read, data, bandwidth, **options)
    if data.x is None or data.z is None:
        raise ValueError("data must have both x and z, to give one of them by the other")
    return estimate


def read_given(read: Inputs, name: str, value: Any, data: Points, columns: bool = True) -> Any:
    """The argument ``x`` or ``z``, with a last axis like the data's."""
    given = read.directions(name, value) if name == "x" else read.array(name, value)
    given, size = given if columns else given[..., None], getattr(data, name).shape[1]
    if given.shape[-1:] != (size,):
        raise ValueError(f"{name} must have shape (..., {size}) like the data; got {given.shape}")
    return given


def shares_given_x(x: jax.Array, estimate: Estimate) -> jax.Array:
    """The weight of each ``Z_i`` in the conditional density, shape ``(rows, n)``."""
    data, weights = with_images(marginal(estimate, "x"))
    each = shares(log_kernels(Points(x=x), data, estimate, "x"), weights)
    return each.reshape(len(x), 1 + estimate.axial.on, len(estimate.weights)).sum(axis=1)


def marginal_pdf(
    at: Points,
    data: Points,
    bandwidth: Bandwidth,
    *,
    weights: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    lower: Any = None,
    axial: bool = False,
) -> jax.Array:
    """:func:`kde_pdf`, whose arguments it shares, integrated over the part that ``at`` lacks.

    It is ``int f(x, z) dz`` at ``Points(x=...)`` and ``int f(x, z) dx`` at ``Points(z=...)``.

    Example:
        >>> data = jd.Points(x=jd.from_compass([0, 90]), z=[2.0, 6.0])
        >>> print(f"{jd.marginal_pdf(jd.Points(z=2.0), data, jd.Bandwidth(0.3, 0.5)):.4f}")
        0.3989
    """
    read = Inputs(at, data, bandwidth, weights)
    joint = read_joint(
        read, data, bandwidth, weights=weights, kernel=kernel, lower=lower, axial=axial
    )
    if not isinstance(at, Points) or (at.x is None) == (at.z is None):
        raise ValueError("at must be Points(x=...) or Points(z=...); kde_pdf takes both")
    estimate = marginal(joint, "z" if at.x is None else "x")
    rows, shape = read.queries(at, estimate.data, has_columns(data.z))
    return density(rows, estimate).reshape(shape)


@compiled("given")
def _far_log_conditional(at: Points, estimate: Estimate, given: str) -> jax.Array:
    """Slower than a difference of two log densities, but right however large they both are."""
    data, weights = with_images(estimate)
    other = "z" if given == "x" else "x"

    def log_sum(logs: jax.Array) -> jax.Array:
        terms, top = scaled_terms(logs, weights)
        return top + jnp.log(terms.sum(axis=-1))

    def block(rows: Points) -> jax.Array:
        # Far from the data, the given part would swamp the other unless its peak went first.
        known = from_peak(relative_log_kernels(rows, data, weights, estimate, given), weights)[0]
        return log_sum(known + log_kernels(rows, data, estimate, other)) - log_sum(known)

    log = by_rows(block, at, estimate)
    if given == "x":  # An image in the bound adds nothing to f(x).
        log += jnp.log(weights.sum())
    log += log_kernel_constant(estimate.kernel, data, part(estimate.bandwidth, other))
    return jnp.where(below_bound(at.z, estimate.lower), -jnp.inf if given == "x" else jnp.nan, log)


@compiled()
def _log_given(at: Points, known: Estimate) -> tuple[jax.Array, jax.Array]:
    """The marginal's log, and whether subtracting it would cost a quarter of the digits."""
    log = log_density(at, known)
    depth = log_kernel_constant(known.kernel, known.data, known.bandwidth) - log
    return log, jnp.any(depth > jnp.finfo(log.dtype).eps ** -0.25)


def conditional_logpdf(
    at: Points,
    data: Points,
    bandwidth: Bandwidth,
    *,
    given: str,
    weights: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    lower: Any = None,
    axial: bool = False,
) -> jax.Array:
    """The log of :func:`conditional_pdf`, finite with the default kernel however far from the data.

    Example:
        >>> data, at = jd.Points(x=[[0.0, 1.0]], z=[0.0]), jd.Points(x=[0.0, -1.0], z=40.0)
        >>> print(f"{jd.conditional_logpdf(at, data, jd.Bandwidth(0.001, 1.0), given='x'):.2f}")
        -800.92
    """
    require_choice("given", given, ("x", "z"))
    read = Inputs(at, data, bandwidth, weights)
    joint = read_joint(
        read, data, bandwidth, weights=weights, kernel=kernel, lower=lower, axial=axial
    )
    rows, shape = read.queries(at, joint.data, has_columns(data.z))
    known = marginal(joint, given)
    known_rows, known_shape = read.queries(part(at, given), known.data, has_columns(data.z))
    log_known, far = _log_given(known_rows, known)
    return if_needed(
        far,
        lambda: _far_log_conditional(rows, joint, given).reshape(shape),
        lambda: log_density(rows, joint).reshape(shape) - log_known.reshape(known_shape),
    )


def conditional_pdf(
    at: Points,
    data: Points,
    bandwidth: Bandwidth,
    *,
    given: str,
    weights: Any = None,
    kernel: Kernel = DEFAULT_KERNEL,
    lower: Any = None,
    axial: bool = False,
) -> jax.Array:
    """``f(x, z) / f(x)`` if ``given="x"``, or ``f(x, z) / f(z)`` if ``given="z"`` (static).

    The other arguments and the shapes are those of :func:`kde_pdf`. The result is NaN where the
    given part has no density: under ``lower``, or beyond the reach of a compact kernel.

    Example:
        >>> data = jd.Points(x=jd.from_compass([0, 180]), z=[2.0, 6.0])
        >>> at = jd.Points(x=jd.from_compass(0), z=2.0)
        >>> print(f"{jd.conditional_pdf(at, data, jd.Bandwidth(0.3, 1.0), given='x'):.4f}")
        0.3989
    """
    options = {"weights": weights, "kernel": kernel, "lower": lower, "axial": axial}
    return jnp.exp(conditional_logpdf(at, data, bandwidth, given=given, **options))


@compiled()
def _mean(x: jax.Array, estimate: Estimate) -> jax.Array:
    means, g = estimate.data.z, estimate.bandwidth.g
    if estimate.lower is not None:  # A reflected kernel is a folded normal density.
        room = -standardised(estimate.lower, means, g)
        means += 2 * g * (normal_density(room) - room * normal_tail(room))
    return by_rows(lambda block: shares_given_x(block, estimate) @ means, x, estimate)


def conditional_mean(
    x: Any,
    data: Points,
    bandwidth: Bandwidth,
    *,
    weights: Any = None,
    lower: Any = None,
    axial: bool = False,
) -> jax.Array:
    """The mean of ``z`` given the direction, ``int z f(z | x) dz``.

    Without ``lower`` it is ``sum_i s_i Z_i``, with shares ``s_i`` in proportion to
    ``w_i exp(x'X_i / h**2)``. For ``x`` of shape ``(..., q + 1)`` the result is ``(...)``, or
    ``(..., p)`` if ``data.z`` is ``(n, p)``. The other arguments are those of :func:`kde_pdf`.

    Example:
        >>> data = jd.Points(x=jd.from_compass([0, 90]), z=[2.0, 6.0])
        >>> print(f"{jd.conditional_mean(jd.from_compass(45), data, jd.Bandwidth(0.3, 1.0)):.3f}")
        4.000
    """
    read = Inputs(x, data, bandwidth, weights)
    joint = read_joint(read, data, bandwidth, weights=weights, lower=lower, axial=axial)
    x = read_given(read, "x", x, joint.data)
    means = _mean(x.reshape(-1, x.shape[-1]), joint)
    return like_input(means.reshape(x.shape[:-1] + means.shape[1:]), has_columns(data.z))


@compiled()
def _direction(at: Points, estimate: Estimate) -> jax.Array:
    data, weights = with_images(estimate)

    def block(rows: Points) -> jax.Array:
        return shares(relative_log_kernels(rows, data, weights, estimate, "z"), weights) @ data.x

    resultant = by_rows(block, at, estimate)
    length = jnp.linalg.norm(resultant, axis=1)
    undefined = (length < 8 * jnp.finfo(length.dtype).eps) | below_bound(at.z, estimate.lower)
    return resultant / jnp.where(undefined, jnp.nan, length)[:, None]


def conditional_direction(
    z: Any, data: Points, bandwidth: Bandwidth, *, weights: Any = None, lower: Any = None
) -> jax.Array:
    """The mean direction given ``z``: the unit vector along ``int x f(x | z) dx``.

    For ``z`` of shape ``(...)``, or ``(..., p)``, the result is ``(..., q + 1)``. It is NaN under
    ``lower`` and where the directions cancel. The other arguments are those of :func:`kde_pdf`.

    Example:
        >>> data = jd.Points(x=jd.from_compass([0, 90]), z=[2.0, 6.0])
        >>> print(f"{jd.to_compass(jd.conditional_direction(4.0, data, jd.Bandwidth(0.3, 1))):.1f}")
        45.0
    """
    read = Inputs(z, data, bandwidth, weights)
    joint = read_joint(read, data, bandwidth, weights=weights, lower=lower)
    z = read_given(read, "z", z, joint.data, has_columns(data.z))
    directions = _direction(Points(z=z.reshape(-1, z.shape[-1])), joint)
    return directions.reshape(z.shape[:-1] + directions.shape[1:])
