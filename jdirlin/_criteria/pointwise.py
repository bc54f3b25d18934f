"""The asymptotic bias and variance at a point, for any density that JAX can differentiate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.inputs import Inputs, dtype_of, like_input, require_integer
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled
from jdirlin._sums.kernels import (
    DEFAULT_KERNEL,
    Kernel,
    directional_moments,
    linear_moments,
    log_normaliser,
    read_kernel,
)
from jdirlin._sums.pairs import map_rows

ROWS = 128  # Few, since the user's function may itself sum over a sample.


def read_function(name: str, function: Any) -> Callable:
    """A user's function as a pytree, so that ``jit`` compiles once for each function."""
    if not callable(function):
        raise ValueError(
            f"{name} must be a function of Points, such as lambda at: mixture_pdf(at, mixture); "
            f"got {type(function).__name__}"
        )
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    return jax.tree_util.Partial(function) if is_leaf else function


def value_at(density: Callable, columns: bool, point: Points) -> jax.Array:
    value = jnp.asarray(density(Points(point.x, like_input(point.z, columns))))
    if value.ndim:
        raise ValueError(f"density must return a scalar for one point; got shape {value.shape}")
    return value.astype(dtype_of(point))


def _second_derivatives(function: Callable, at: jax.Array) -> jax.Array:
    """The diagonal of the Hessian."""

    def along(axis: jax.Array) -> jax.Array:
        return jax.jvp(lambda y: jax.jvp(function, (y,), (axis,))[1], (at,), (axis,))[1]

    return jax.vmap(along)(jnp.eye(len(at), dtype=at.dtype))


def bends(density: Callable, columns: bool, point: Points) -> jax.Array:
    """At one point: Psi if there is an ``x``, then the second derivative in each ``z``."""
    size = 0 if point.x is None else len(point.x)

    def extended(y: jax.Array) -> jax.Array:
        # Constant along rays, so that its Laplacian is the sphere's.
        x = y[:size] / jnp.linalg.norm(y[:size]) if size else None
        return value_at(density, columns, Points(x, None if point.z is None else y[size:]))

    second = _second_derivatives(extended, jnp.concatenate(jax.tree.leaves(point)))
    return jnp.append(second[:size].sum() / (size - 1), second[size:]) if size else second


def _each(function: Callable, rows: Points) -> jax.Array:
    size = sum(part.shape[1] for part in jax.tree.leaves(rows))
    return map_rows(jax.vmap(function), rows, max(1, min(ROWS, 2**20 // size**2)))


def _read_points(read: Inputs, at: Points, p: int | None) -> tuple[Points, tuple[int, ...]]:
    if not isinstance(at, Points) or (at.x is None and at.z is None):
        raise ValueError("at must be a Points(x=..., z=...) with x, z or both")
    x = None if at.x is None else read.directions("at.x", at.x)
    return read.queries(at, Points(x, None if at.z is None else np.empty((0, p or 1))), bool(p))


def _read(at: Points, density: Callable, bandwidth: Bandwidth, kernel: Kernel) -> tuple:
    read, g = Inputs(at, bandwidth), getattr(bandwidth, "g", None)
    p = None if g is None or read.array("bandwidth.g", g).ndim == 0 else len(g)
    rows, shape = _read_points(read, at, p)
    density, bandwidth = read_function("density", density), read.bandwidth(bandwidth, rows)
    return read, shape, (rows, density, bandwidth, read_kernel(kernel), bool(p))


@compiled("columns")
def _psi(rows: Points, density: Callable, columns: bool) -> jax.Array:
    return _each(lambda point: bends(density, columns, point)[0], rows)


def psi(at: Points, density: Callable, *, p: int | None = None) -> jax.Array:
    """``Psi(f, x) = -x' grad f + (Laplacian f - x' Hess f x) / q``: the sphere's Laplacian over q.

    Args:
        at: Where to evaluate. The leading shapes of ``x`` and ``z`` broadcast to the result's.
        density: A JAX function from the ``Points`` of one point to a scalar. Each new function
            is compiled, so define it once.
        p: The number of linear variables, if ``z`` has a last axis for them. Static.

    Example:
        >>> shape = lambda at: jnp.exp(2 * (at.x[2] - 1))
        >>> print(f"{jd.psi(jd.Points(x=[0.0, 0.0, 1.0]), shape):.3f}")
        -2.000
    """
    p = None if p is None else require_integer("p", p, 1)
    rows, shape = _read_points(Inputs(at), at, p)
    if rows.x is None:
        raise ValueError("psi needs directions, but at.x is None")
    return _psi(rows, read_function("density", density), bool(p)).reshape(shape)


@compiled("columns")
def _bias(
    rows: Points, density: Callable, bandwidth: Bandwidth, kernel: Kernel, columns: bool
) -> jax.Array:
    (h, g), factors = bandwidth, []
    if h is not None:
        factors.append(directional_moments(kernel, rows.x.shape[1] - 1).b * h[None] ** 2)
    if g is not None:
        factors.append(linear_moments(kernel).mu2 / 2 * g**2)
    return _each(lambda point: bends(density, columns, point), rows) @ jnp.concatenate(factors)


def asymptotic_bias(
    at: Points, density: Callable, bandwidth: Bandwidth, *, kernel: Kernel = DEFAULT_KERNEL
) -> jax.Array:
    """The estimate's leading bias, ``b Psi(f, x) h**2 + mu_2 sum_k f_(z_k z_k) g_k**2 / 2``.

    ``at`` and ``density`` are as in :func:`psi`. For ``z`` of shape ``(..., p)``, give
    ``bandwidth.g`` the shape ``(p,)``.

    Example:
        >>> normal = lambda at: jax.scipy.stats.norm.pdf(at.z)
        >>> print(f"{jd.asymptotic_bias(jd.Points(z=0.0), normal, jd.Bandwidth(g=0.2)):.5f}")
        -0.00798
    """
    _, shape, arguments = _read(at, density, bandwidth, kernel)
    return _bias(*arguments).reshape(shape)


@compiled("columns")
def _variance(
    rows: Points, density: Callable, bandwidth: Bandwidth, kernel: Kernel, columns: bool, n: Any
) -> jax.Array:
    (h, g), log = bandwidth, -jnp.log(n)
    if h is not None:
        q = rows.x.shape[1] - 1
        log += log_normaliser(kernel, q, h) + directional_moments(kernel, q).log_d
    if g is not None:
        log += jnp.sum(jnp.log(linear_moments(kernel).roughness / g))
    return _each(lambda point: value_at(density, columns, point), rows) * jnp.exp(log)


def asymptotic_variance(
    at: Points, density: Callable, bandwidth: Bandwidth, n: Any, *, kernel: Kernel = DEFAULT_KERNEL
) -> jax.Array:
    """The leading variance of an estimate from ``n`` draws, ``c_h d R(K)**p f / (n prod_k g_k)``.

    The other arguments are those of :func:`asymptotic_bias`.

    Example:
        >>> normal, at = lambda at: jax.scipy.stats.norm.pdf(at.z), jd.Points(z=0.0)
        >>> print(f"{jd.asymptotic_variance(at, normal, jd.Bandwidth(g=0.2), 100):.5f}")
        0.00563
    """
    read, shape, arguments = _read(at, density, bandwidth, kernel)
    return _variance(*arguments, read.count(n)).reshape(shape)
