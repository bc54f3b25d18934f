"""Integrals over the circle, the sphere, the line and their cylinders."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from jdirlin._base.inputs import POSITIVE, Inputs, Rule, like_input, require, require_integer
from jdirlin._base.records import Points
from jdirlin._base.staging import compiled, if_needed, is_traced, scan
from jdirlin._criteria.asymptotic import Curvature
from jdirlin._criteria.pointwise import ROWS, bends, read_function, value_at
from jdirlin._sums.pairs import map_rows

_ORDER = 16
_BLOCK = 2048
# By the number of dimensions, the panels along an axis in each rule. Neighbours are not nested.
_PANELS = {
    1: (31, 47, 96, 193, 384, 769, 1536, 3073),
    2: (5, 8, 13, 20, 31, 48, 73, 112),
    3: (3, 4, 5, 8, 11, 16),
    4: (2, 3, 4),
}
_END = Rule(lambda a: abs(a) < np.inf, "be finite; choose ends beyond which nothing is left")


class Integral(NamedTuple):
    """The result of :func:`integrate`.

    Attributes:
        value: By the finest rule that was used.
        error: Its distance from the value by the rule before, for each entry.
        converged: Whether every entry's error is within the tolerance.
    """

    value: jax.Array
    error: jax.Array
    converged: jax.Array


def _nodes(index: jax.Array, panels: jax.Array, q: int, span: jax.Array) -> tuple[Points, Any]:
    """Some nodes of a product rule, and their weights, which are 0 beyond its last node."""
    dtype, size = span.dtype, panels * _ORDER
    nodes, weights = (jnp.asarray(table, dtype) for table in legendre.leggauss(_ORDER))
    digits = [index // size**axis % size for axis in range(q + len(span))]

    def gauss(digit: jax.Array, low: Any, high: Any) -> tuple[jax.Array, jax.Array]:
        step = (high - low) / panels.astype(dtype)
        position = (digit // _ORDER).astype(dtype) + (1 + nodes[digit % _ORDER]) / 2
        return low + step * position, step / 2 * weights[digit % _ORDER]

    x, weight = None, (index < size ** (q + len(span))).astype(dtype)
    if q:  # Equal steps, which are best for a periodic function
        step = 2 * np.pi / size.astype(dtype)
        angle = step * (digits.pop(0).astype(dtype) + 0.5) - np.pi
        x, weight = jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1), weight * step
    if q == 2:
        polar, factor = gauss(digits.pop(0), 0, np.pi)
        x = jnp.column_stack([x * jnp.sin(polar)[:, None], jnp.cos(polar)])  # type: ignore[operator]
        weight *= factor * jnp.sin(polar)
    lines = [gauss(digit, *ends) for digit, ends in zip(digits, span, strict=True)]
    z = jnp.stack([line[0] for line in lines], axis=1) if lines else None
    return Points(x, z), math.prod((line[1] for line in lines), start=weight)


class _Progress(NamedTuple):
    result: Integral
    sums: jax.Array  # Of the function and of its magnitude, by the rule in hand
    lost: jax.Array  # What rounding took from the sums
    finished: jax.Array


def _refine(function: Callable, q: int, span: jax.Array, tolerance: Any) -> Integral:
    """Ever finer rules, as one scan over blocks that skips the rest once two rules agree."""
    dimensions = q + len(span)
    counts = {n: -(-((n * _ORDER) ** dimensions) // _BLOCK) for n in _PANELS[dimensions]}
    plan = np.array([(n, i, i == c - 1) for n, c in counts.items() for i in range(c)], np.int32)

    def block_sums(panels: jax.Array, block: jax.Array) -> jax.Array:
        points, weights = _nodes(
            block * _BLOCK + jnp.arange(_BLOCK, dtype=np.int32), panels, q, span
        )
        values = map_rows(jax.vmap(function), points, ROWS)
        return jnp.stack([jnp.tensordot(weights, a, 1) for a in (values, jnp.abs(values))])

    def advance(state: _Progress, panels: jax.Array, block: jax.Array, last: jax.Array) -> Any:
        more = block_sums(panels, block) + state.lost
        sums = state.sums + more
        going = state._replace(sums=sums, lost=more - (sums - state.sums))
        first = panels == _PANELS[dimensions][0]
        error = lax.stop_gradient(jnp.where(first, jnp.inf, jnp.abs(sums[0] - state.result.value)))
        converged = jnp.all(error <= tolerance * sums[1]) & jnp.all(jnp.isfinite(sums))
        # Nothing but zeros may mean that the nodes have missed a narrow peak.
        finished = (converged & jnp.any(sums[1] > 0)) | jnp.any(jnp.isnan(sums))
        ended = _Progress(Integral(sums[0], error, converged), zeros, zeros, finished)
        return jax.tree.map(
            lambda *choices: jnp.select([state.finished, last > 0], choices[:2], choices[2]),
            *(state, ended, going),
        )

    @jax.checkpoint
    def step(state: _Progress, row: jax.Array) -> tuple[_Progress, None]:
        return if_needed(~state.finished, lambda: advance(state, *row), lambda: state), None

    zeros = jnp.zeros(jax.eval_shape(block_sums, *plan[0, :2]).shape, span.dtype)
    no = jnp.zeros((), bool)
    return scan(step, _Progress(Integral(zeros[0], zeros[1], no), zeros, zeros, no), plan)[0].result


@compiled("q", "columns")
def _integrate(function: Callable, q: int, span: Any, columns: bool, tolerance: Any) -> Integral:
    def at_point(point: Points) -> jax.Array:
        return jnp.asarray(function(Points(point.x, like_input(point.z, columns)))).astype(
            span.dtype
        )

    return _refine(at_point, q, span, tolerance)


def _read(q: int, span: Any, tolerance: Any) -> tuple[int, Any, bool, Any]:
    read, q = Inputs(span), require_integer("q", q, 0)
    ends = np.empty((0, 2), read.dtype) if span is None else read.array("span", span, _END)
    if ends.ndim > 2 or ends.shape[-1:] != (2,):
        raise ValueError(f"span must be (low, high), or have shape (p, 2); got shape {ends.shape}")
    columns, ends = ends.ndim == 2, ends.reshape(-1, 2)
    if q > 2 or q + len(ends) not in _PANELS:
        raise ValueError(
            "give q (1 for the circle, 2 for the sphere), span for the linear variables, or both, "
            f"with at most 4 dimensions in all; got q={q} and {len(ends)} linear variables"
        )
    ends = ends + 0 * require("span's high - low", ends[:, 1:] - ends[:, :1], POSITIVE)
    if tolerance is None:
        tolerance = 1e-9 if read.dtype == np.float64 else 1e-4
    return q, ends, columns, read.scalar("tolerance", tolerance, POSITIVE)


def integrate(
    function: Callable, *, q: int = 0, span: Any = None, tolerance: Any = None
) -> Integral:
    """``int function(x, z) dx dz`` by product rules, refined until two in a row agree.

    The finest rule has 49168 nodes along the axis in one dimension, 1792 along each in two, 256
    in three and 64 in four. Check ``converged``: a jump, a kink or a narrow peak may defeat it.

    Args:
        function: A JAX function from the ``Points`` of one point to an array of any shape.
        q: 1 for the circle, 2 for the sphere, 0 for no directions. Static.
        span: The finite ends ``(low, high)`` of ``z``, or shape ``(p, 2)`` for several variables.
            Its dtype is the result's; JAX's default if it has none.
        tolerance: The error allowed, as a share of the integral of the function's magnitude.
            By default 1e-9 in float64 and 1e-4 in float32.

    Example:
        >>> integral = jd.integrate(lambda at: at.z * at.x[2] ** 2, q=2, span=(0, 1))
        >>> print(f"{integral.value / np.pi:.4f}", integral.converged)
        0.6667 True
    """
    return _integrate(read_function("function", function), *_read(q, span, tolerance))


@compiled("q", "columns")
def _curvature(density: Callable, q: int, span: Any, columns: bool, tolerance: Any) -> tuple:
    def products(point: Points) -> jax.Array:
        second = bends(density, columns, point)
        return jnp.append(jnp.outer(second, second), value_at(density, columns, point))

    integral, size = _refine(products, q, span, tolerance), (q > 0) + len(span)
    gram, mass = integral.value[:-1].reshape(size, size), integral.value[-1]
    converged = integral.converged & jnp.all(jnp.diag(gram)[min(q, 1) :] > 0)  # 0 is an underflow.
    whole = jnp.abs(mass - 1) <= jnp.maximum(tolerance, 1e-3)
    gram = jnp.where(converged & whole, gram, jnp.nan)
    return Curvature(q, jnp.zeros_like(mass), gram), converged, whole, mass


def density_curvature(
    density: Callable, *, q: int = 0, span: Any = None, tolerance: Any = None
) -> Curvature:
    """The integrals of ``Psi**2``, ``Psi f_zz`` and ``f_zz**2`` for any twice smooth density.

    :func:`amise` and :func:`amise_bandwidth` take the result in place of a mixture. The arguments
    are those of :func:`integrate`; ``density`` returns a scalar.

    Raises:
        ValueError: If the quadrature misses its tolerance, or finds a mass that is not within
            0.001 of 1. Traced, the integrals are NaN.

    Example:
        >>> logistic = lambda at: jax.scipy.stats.logistic.pdf(at.z)
        >>> curvature = jd.density_curvature(logistic, span=(-20, 20))
        >>> print(f"{jd.amise_bandwidth(curvature, 100).g:.3f}")
        0.653
    """
    arguments = read_function("density", density), *_read(q, span, tolerance)
    curvature, converged, whole, mass = _curvature(*arguments)
    if not is_traced(converged, whole):
        if not converged:
            raise ValueError(
                "the quadrature did not reach its tolerance; density must be finite and twice "
                "differentiable. If it is, narrow the span, rescale z or raise the tolerance"
            )
        if not whole:
            raise ValueError(
                f"density has mass {mass:.4g} here, not 1; normalise it, and let span cover it"
            )
    return curvature
