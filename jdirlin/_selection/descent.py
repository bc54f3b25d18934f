"""Minimises a function of a few logs, between bounds.

The scan, the descent and the check of curvature share one loop with one call of the function,
because compiling that call is most of the time that a first selection takes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jdirlin._base.staging import is_zero, jvp_of_moving, while_loop

_LONGEST_STEP = 1.0  # A factor e in a bandwidth


class Search(NamedTuple):
    starts: jax.Array  # (candidates, d); the descent begins at the best.
    lower: jax.Array
    upper: jax.Array


class Settings(NamedTuple):
    """Static. The tolerance bounds the distance to the minimum, in logs."""

    max_iterations: int = 100
    tolerance: float | None = None
    optimizer: Any = None

    def tolerance_for(self, dtype: np.dtype) -> float:
        return self.tolerance or (1e-6 if dtype == np.float64 else 1e-3)


class Descent(NamedTuple):
    point: jax.Array
    value: jax.Array
    converged: jax.Array
    iterations: jax.Array
    path: jax.Array  # (max_iterations + 1, d), ending in copies of the last point


class _State(NamedTuple):
    point: jax.Array
    value: jax.Array
    slope: jax.Array
    step: jax.Array  # The next trial is point + step.
    memory: Any
    trials: jax.Array
    iterations: jax.Array
    probes: jax.Array  # -1 until the descent ends
    hessian: jax.Array
    path: jax.Array


def _choose(condition: jax.Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, other)


def _is_free(point: jax.Array, slope: jax.Array, search: Search) -> jax.Array:
    """The coordinates that are not pressed against a bound."""
    return ~(((point <= search.lower) & (slope >= 0)) | ((point >= search.upper) & (slope <= 0)))


def _solve(hessian: jax.Array, vector: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The solution in the free coordinates, and whether the matrix is positive definite there.

    Elimination by hand: the matrix is tiny, and importing a solver takes longer than a selection.
    """
    identity = np.eye(len(vector), dtype=vector.dtype)
    matrix = jnp.where(free & free[:, None], (hessian + hessian.T) / 2, identity)
    system, definite = jnp.column_stack([matrix, jnp.where(free, vector, 0)]), jnp.array(True)
    for i, unit in enumerate(identity):
        definite &= system[i, i] > 0
        system -= (system[:, i] - unit)[:, None] * (system[i] / system[i, i])
    return system[:, -1], definite


def _lbfgs(function: Callable, search: Search, settings: Settings) -> Descent:
    """optax's L-BFGS directions, projected on the bounds, with a backtracking line search."""
    (candidates, size), dtype = search.starts.shape, search.starts.dtype
    tolerance, eps = settings.tolerance_for(dtype), float(jnp.finfo(dtype).eps)
    probe_length, lbfgs = eps ** (1 / 3) * 4, optax.scale_by_lbfgs(memory_size=4)
    blank = jax.tree.map(lambda a: a.astype(dtype) if a.ndim else a, lbfgs.init(search.lower))
    rows = np.arange(settings.max_iterations + 1, dtype=np.int32)[:, None]

    def advance(s: _State) -> _State:
        scanning, probing = s.trials < candidates, s.probes >= 0
        probe = np.arange(size, dtype=np.int32) == s.probes
        trial = jnp.where(
            scanning, search.starts[jnp.minimum(s.trials, candidates - 1)], s.point + s.step
        )
        trial = jnp.where(
            probing,
            s.point + probe.astype(dtype) * probe_length,
            jnp.clip(trial, search.lower, search.upper),
        )
        value, slope = jax.value_and_grad(function)(trial)

        before, after = jnp.sum(s.slope * (trial - s.point)), jnp.sum(slope * (trial - s.point))
        # Near the minimum, rounding hides the change in value long before that in slope.
        level = value <= s.value + 30 * eps * jnp.abs(s.value)
        near = jnp.abs(trial - s.point).max() < 30 * eps**0.5
        fell = (value < s.value + 1e-4 * before) | ((level | near) & (after < -0.9 * before))
        better = jnp.where(scanning, value < s.value, fell & ~probing) & jnp.isfinite(
            value + slope.sum()
        )
        point, value, new_slope = _choose(
            better, (trial, value, slope), (s.point, s.value, s.slope)
        )

        # A step that met no upward curvature would poison the memory, so it starts afresh.
        free = _is_free(point, new_slope, search)
        fresh = scanning | (after <= before) | jnp.any(free != _is_free(s.point, s.slope, search))
        pull = jnp.where(free, new_slope, 0)
        direction, memory = lbfgs.update(pull, _choose(fresh, blank, s.memory), point)
        downhill = jnp.where(free, -direction, 0)
        stride = jnp.where(scanning, 0.3, 2 * jnp.abs(s.step).max()).astype(dtype)
        steepest = -pull / jnp.maximum(jnp.abs(pull).max(), jnp.finfo(dtype).tiny) * stride
        step = jnp.where(fresh | ~(jnp.sum(downhill * pull) < 0), steepest, downhill)
        step /= jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)
        shorter = s.step * jnp.where(after > 0, jnp.clip(before / (before - after), 0.05, 0.5), 0.3)
        step, memory = _choose(better | scanning, (step, memory), (shorter, s.memory))

        iterations = s.iterations + (better & ~scanning)
        ended = ~(jnp.abs(step).max() > tolerance / 20) | (iterations >= settings.max_iterations)
        return _State(
            point,
            value,
            new_slope,
            step,
            memory,
            s.trials + 1,
            iterations,
            s.probes + (probing | (ended & (s.trials + 1 >= candidates))),
            jnp.where(probe[:, None], (slope - s.slope) / probe_length, s.hessian),
            jnp.where(rows >= iterations, point, s.path),
        )

    zero, count = jnp.zeros(size, dtype), jnp.zeros((), jnp.int32)
    start, path = (
        jnp.clip(search.starts[0], search.lower, search.upper),
        jnp.zeros((len(rows), size), dtype),
    )
    first = _State(
        start, zero[0] + jnp.inf, zero, zero, blank, count, count, count - 1, jnp.diag(zero), path
    )
    s = while_loop(lambda s: s.probes < size, advance, first)
    newton, definite = _solve(s.hessian, s.slope, _is_free(s.point, s.slope, search))
    converged = definite & (jnp.abs(newton).max() < tolerance) & jnp.isfinite(s.value)
    return Descent(
        s.point, jnp.where(s.value == jnp.inf, jnp.nan, s.value), converged, s.iterations, s.path
    )


def _with_optimizer(function: Callable, search: Search, settings: Settings) -> Descent:
    """Step with the user's optimizer until it comes to rest, then check as for L-BFGS."""
    optimizer = optax.with_extra_args_support(settings.optimizer)
    start = jnp.clip(search.starts[0], search.lower, search.upper)
    rows = np.arange(settings.max_iterations + 1, dtype=np.int32)[:, None]

    def advance(state: tuple) -> tuple:
        point, memory, iterations, quiet, path = state
        value, slope = jax.value_and_grad(function)(point)
        step, memory = optimizer.update(
            slope, memory, point, value=value, grad=slope, value_fn=function
        )
        moved = jnp.clip(point + step.astype(point.dtype), search.lower, search.upper)
        # Momentum halts for a step at each turn, and a warm-up starts slowly: wait for ten.
        still = ~(jnp.abs(moved - point).max() > settings.tolerance_for(point.dtype) / 300)
        path = jnp.where(rows > iterations, moved, path)
        return moved, memory, iterations + 1, (quiet + 1) * still, path

    count = jnp.zeros((), jnp.int32)
    first = (
        start,
        optimizer.init(start),
        count,
        count,
        jnp.broadcast_to(start, (len(rows), len(start))),
    )
    point, _, iterations, _, path = while_loop(
        lambda state: (state[2] < settings.max_iterations) & (state[3] < 10), advance, first
    )
    checked = _lbfgs(
        function, search._replace(starts=point[None]), settings._replace(max_iterations=0)
    )
    return checked._replace(iterations=iterations, path=path)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def descend(function: Callable, settings: Settings, parameters: Any, search: Search) -> Descent:
    """Minimise ``function(point, parameters)``, which must close over nothing traced."""
    method = _lbfgs if settings.optimizer is None else _with_optimizer
    with jax.default_matmul_precision("highest"):  # The rule below calls us outside any `compiled`.
        return method(lambda point: function(point, parameters), search, settings)


@functools.partial(descend.defjvp, symbolic_zeros=True)
def _(function: Callable, settings: Settings, primals: tuple, tangents: tuple) -> tuple:
    """The minimum moves so that its slope stays 0, or it moves with the bound that holds it."""
    (parameters, search), (d_parameters, d_search) = primals, tangents
    result = descend(function, settings, *primals)
    point = result.point

    def value_and_slope(point: jax.Array, parameters: Any) -> tuple[jax.Array, jax.Array]:
        with jax.default_matmul_precision("highest"):
            return jax.value_and_grad(function)(point, parameters)

    held = point <= search.lower
    free = ~held & (point < search.upper)
    d_point = (
        jnp.zeros_like(point) if is_zero(d_search.lower) else jnp.where(held, d_search.lower, 0)
    )
    d_value, d_slope = jvp_of_moving(value_and_slope, (point, parameters), (d_point, d_parameters))[
        1
    ]
    hessian = jax.jacfwd(lambda point: value_and_slope(point, parameters)[1])(point)
    inverse = jax.vmap(lambda unit: _solve(hessian, unit, free)[0])(
        np.eye(len(point), dtype=point.dtype)
    )
    d_point -= jnp.sum(inverse * d_slope, axis=1)
    still = jax.tree.map(
        functools.partial(jax.custom_derivatives.zero_from_primal, symbolic_zeros=True), result
    )
    return result, still._replace(point=d_point, value=d_value)
