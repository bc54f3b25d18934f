"""A descent by the user's own optax optimizer."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jdirlin._base import loops, xp
from jdirlin._base.staging import compiled
from jdirlin._base.types import Array, Scalar
from jdirlin._optimiser.lbfgs import lbfgs
from jdirlin._optimiser.program import Traced
from jdirlin._optimiser.search import (
    Descent,
    LogWidths,
    Region,
    Settings,
    Surface,
    extend_path,
    still_path,
)

_QUIET_STEP = 1 / 300  # Of the tolerance: plain gradient steps are far shorter than the distance.
_QUIET_STEPS = 10  # In a row; momentum halts for a step at each turn, and a warm-up starts slowly.


class Stepper(NamedTuple):
    """An optimizer on one surface. It is traced, so an equal one needs no new compilation."""

    first_memory: Traced  # From a point
    step: Traced  # From a point and the memory, a step and the next memory

    @classmethod
    def of(
        cls, optimizer: optax.GradientTransformation, surface: Surface, point: LogWidths
    ) -> "Stepper":
        def step(point: LogWidths, memory: optax.OptState) -> tuple[LogWidths, optax.OptState]:
            value, slope = surface.value_and_slope(point)
            step, memory = optax.with_extra_args_support(optimizer).update(
                slope,
                memory,
                point,
                value=value,
                grad=slope,
                value_fn=lambda point: surface.value_and_slope(point)[0],
            )
            return jnp.asarray(step, point.dtype), memory

        def first_memory(point: LogWidths) -> optax.OptState:
            """In the types that it has after a step, which a trace does not promote to."""
            memory = optimizer.init(point)
            later = jax.eval_shape(step, point, memory)[1]
            return jax.tree.map(lambda a, b: jnp.asarray(a).astype(b.dtype), memory, later)

        with jax.numpy_dtype_promotion("standard"):  # optax mixes its types.
            memory = jax.eval_shape(first_memory, point)
            return cls(Traced.of(first_memory, point), Traced.of(step, point, memory))


class _Walk(NamedTuple):
    point: LogWidths
    memory: optax.OptState
    iterations: Scalar
    quiet: Scalar
    path: Array


_run = compiled(cost="both")(Traced.__call__)


def walk(stepper: Stepper, surface: Surface, region: Region, settings: Settings) -> Descent:
    """Step until the optimizer comes to rest, then check as for L-BFGS."""
    start, zero = region.clip(region.starts[0]), np.zeros((), np.int32)
    quiet_step = _QUIET_STEP * settings.tolerance_for(start.dtype)

    def advance(last: _Walk) -> _Walk:
        step, memory = _run(stepper.step.with_arrays(), last.point, last.memory)
        point, iterations = region.clip(last.point + step), last.iterations + 1
        quiet = xp.where(xp.abs(point - last.point).max() > quiet_step, 0, last.quiet + 1)
        return _Walk(point, memory, iterations, quiet, extend_path(last.path, iterations, point))

    def proceed(last: _Walk) -> Array:
        return (last.iterations < settings.max_iterations) & (last.quiet < _QUIET_STEPS)

    memory = _run(stepper.first_memory.with_arrays(), start)
    first = _Walk(start, memory, zero, zero, still_path(start, settings))
    end = loops.while_loop(proceed, advance, first)
    only_check = dataclasses.replace(settings, max_iterations=0)
    checked = lbfgs(surface, region._replace(starts=end.point[None]), only_check)
    return checked._replace(iterations=end.iterations, path=end.path)
