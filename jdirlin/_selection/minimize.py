"""Gradient descent on any criterion of the bandwidth."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.inputs import POSITIVE, Inputs, require_integer, require_tolerance
from jdirlin._base.records import Bandwidth
from jdirlin._base.staging import compiled, is_plain_call
from jdirlin._selection.descent import Descent, Search, Settings, descend
from jdirlin._selection.program import Program
from jdirlin._selection.widths import flatten, log_floor, read_floors, shapes_of, trimmed, unflatten


class Minimum(NamedTuple):
    """What :func:`minimize` found.

    Attributes:
        bandwidth: The last point of the descent.
        converged: Whether it is a minimum: the curvature there is positive, and Newton's step is
            within the tolerance, in every coordinate that ``lower`` does not hold.
        value: The criterion there.
        iterations: The steps taken.
        floored: For each bandwidth, whether it stopped at ``lower``.
        path: On request, the points visited, along a first axis. Under a transformation it has
            ``max_iterations + 1`` of them, and the last repeats.
    """

    bandwidth: Bandwidth
    converged: jax.Array
    value: jax.Array
    iterations: jax.Array
    floored: Bandwidth
    path: Bandwidth | None


@compiled("program", "settings", "shapes")
def _minimize(
    program: Program,
    settings: Settings,
    shapes: tuple,
    constants: list,
    start: Bandwidth,
    lower: Bandwidth,
) -> Minimum:
    bound = log_floor(flatten(lower))
    search = Search(jnp.log(flatten(start))[None], bound, jnp.full_like(bound, jnp.inf))
    found: Descent = descend(program, settings, constants, search)
    parts = functools.partial(unflatten, shapes=shapes)
    return Minimum(
        parts(jnp.exp(found.point)),
        found.converged,
        found.value,
        found.iterations,
        parts(found.point <= bound),
        parts(jnp.exp(found.path)),
    )


def minimize(
    criterion: Callable[[Bandwidth], jax.Array],
    start: Bandwidth,
    *,
    optimizer: Any = None,
    lower: Bandwidth | None = None,
    max_iterations: int = 1000,
    tolerance: float | None = None,
    path: bool = False,
) -> Minimum:
    """Find a local minimum of a criterion by descent on the logs of the bandwidths.

    The result is differentiable in whatever the criterion closes over, by implicit
    differentiation of the optimum.

    Args:
        criterion: From a :class:`Bandwidth` shaped like ``start`` to a scalar.
        start: Where to begin.
        optimizer: Any optax optimizer. The default is L-BFGS. Static.
        lower: Floors for the bandwidths; a part that is None has none.
        max_iterations: The most steps to take. Static.
        tolerance: The relative error of the bandwidths that counts as converged: by default
            1e-6 in float64 and 1e-3 in float32. Static.
        path: Whether to return the points visited. Static.

    Example:
        >>> normal = jd.Mixture([1.0], mean=[0.0], sigma=[1.0])
        >>> best = jd.minimize(lambda b: jd.exact_mise(b, normal, 100), jd.Bandwidth(g=1.0))
        >>> print(f"{best.bandwidth.g:.3f}", best.converged)
        0.445 True
    """
    if not isinstance(start, Bandwidth) or (start.h is None and start.g is None):
        raise ValueError(f"start must be a Bandwidth with h, g or both; got {start!r}")
    if tolerance is not None:
        require_tolerance(tolerance)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(
            f"optimizer must be an optax optimizer, such as optax.adam(0.05); got {optimizer!r}"
        )
    settings = Settings(require_integer("max_iterations", max_iterations, 1), tolerance, optimizer)
    read = Inputs(start)
    h = None if start.h is None else read.scalar("start.h", start.h, POSITIVE)
    g = None if start.g is None else read.array("start.g", start.g, POSITIVE)
    if g is not None and g.ndim > 1:
        raise ValueError(f"start.g must be a scalar or have shape (p,); got {g.shape}")
    shapes = shapes_of(Bandwidth(h, g))

    # Python numbers in the start have no precision of their own, so the criterion's counts.
    given = Bandwidth(
        *(
            a if isinstance(a, int | float) and not isinstance(a, np.floating) else b
            for a, b in zip(start, (h, g), strict=True)
        )
    )
    value = jax.eval_shape(lambda b: criterion(b), jax.tree.map(lambda a: a * 1.0, given))
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        raise ValueError(f"criterion must return a floating-point scalar; got {value}")
    read = Inputs(start, value)
    start = jax.tree.map(lambda a: a.astype(read.dtype), Bandwidth(h, g))
    lower = read_floors(read, "lower", lower, start)

    point = jax.ShapeDtypeStruct((sum(a.size for a in jax.tree.leaves(start)),), read.dtype)
    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(
            lambda u: criterion(unflatten(jnp.exp(u), shapes)).astype(read.dtype)
        )(point)
    lower = Bandwidth(
        *(
            None if a is None else a * 0 if b is None else b
            for a, b in zip(start, lower, strict=True)
        )
    )
    found = _minimize(Program(traced), settings, shapes, traced.consts, start, lower)
    if is_plain_call() and np.isnan(found.value):
        raise ValueError(
            "criterion or its gradient is not finite at start, or where the optimizer went; "
            "start elsewhere or take smaller steps"
        )
    return found._replace(path=trimmed(found.path, found.iterations) if path else None)
