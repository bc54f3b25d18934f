"""What every selector shares: a rough guess, a coarse scan around it, and the descent."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.devices import over_devices
from jdirlin._base.records import Bandwidth
from jdirlin._base.staging import compiled
from jdirlin._criteria.exact import dimension
from jdirlin._densities.sample import Sample
from jdirlin._selection import objectives
from jdirlin._selection.descent import Descent, Search, Settings, descend
from jdirlin._selection.widths import flatten, log_floor, shapes_of, unflatten
from jdirlin._sums.kernels import Kernel, directional_moments, linear_moments

UNIFORM_H = 100.0  # Stands for an infinite h: the kernel is uniform to 1e-4.
SETTINGS = Settings(max_iterations=60)


class Problem(NamedTuple):
    sample: Sample
    floor: Bandwidth
    kernel: Kernel
    pilot: Bandwidth | None


class Outcome(NamedTuple):
    descent: Descent
    objective: Any
    pilot: Bandwidth | None = None
    subsampled: Any = False


def _evaluate(shapes: tuple, point: jax.Array, objective: Any) -> jax.Array:
    return objective(unflatten(jnp.exp(point), shapes))


def ceiling(floor: Bandwidth) -> np.ndarray:
    sizes = [0 if part is None else part.size for part in floor]
    return np.repeat([np.log(UNIFORM_H), np.inf], sizes).astype(jax.tree.leaves(floor)[0].dtype)


def _scan_offsets(floor: Bandwidth, thorough: bool) -> np.ndarray:
    """Log factors for the coarse scan; every ``g`` shares one."""
    sizes = [part.size for part in floor if part is not None]
    if len(sizes) == 1:
        powers = np.arange(-4, 2.1, 0.5 if thorough else 1.5)[:, None]
    elif thorough:
        powers = np.array(list(itertools.product([-3.5, -2, -0.5, 1], repeat=2)))
    else:
        powers = np.array([[-4, -4], [-2, -2], [0, 0], [2, 2], [-2, 0], [0, -2]])
    return np.repeat(powers * np.log(2), sizes, axis=1)


def _scan_and_descend(
    thorough: bool, objective: Any, start: jax.Array, floor: Bandwidth
) -> Descent:
    """Scan around the log bandwidths ``start``, then descend from the best."""
    lower = log_floor(flatten(floor))
    # Rounding digs a false minimum just above the floor. Starting from a whole step or more
    # finds the true one first, if there is one.
    starts = jnp.maximum(
        start + _scan_offsets(floor, thorough).astype(start.dtype), lower + np.log(2).item()
    )
    region = Search(jax.lax.stop_gradient(starts), lower, jnp.asarray(ceiling(floor)))
    return descend(functools.partial(_evaluate, shapes_of(floor)), SETTINGS, objective, region)


_search_cheap = compiled(cost="both")(functools.partial(_scan_and_descend, True))
_search_costly = compiled()(functools.partial(_scan_and_descend, False))


def search(objective: Any, start: jax.Array, problem: Problem, *details: Any) -> Outcome:
    cheap = isinstance(
        objective, objectives.TabulatedMise | objectives.TabulatedLscv | objectives.Amise
    )
    run = _search_cheap if cheap else _search_costly
    return Outcome(run(objective, start, problem.floor), objective, *details)


def dimensions(sample: Sample) -> int:
    return dimension(sample.data) + (0 if sample.data.z is None else sample.data.z.shape[1])


@compiled("axis_name")
def guess(sample: Sample, kernel: Kernel, axis_name: Any) -> jax.Array:
    """The logs of a rough rule of thumb, which outliers and symmetry do not upset."""
    (x, z), weights, q = sample.data, sample.weights, dimension(sample.data)
    widths = []
    if x is not None:
        centred = x - over_devices(weights @ x, axis_name)
        spread = over_devices(weights @ jnp.sum(centred**2, axis=1), axis_name)
        widths.append(jnp.sqrt(spread / (2 * directional_moments(kernel, q).b)))
    if z is not None:
        mu2 = linear_moments(kernel).mu2
        widths.append(jnp.full(z.shape[1], mu2**-0.5 if mu2 < np.inf else 1, z.dtype))
    logs = jnp.log(jnp.hstack(widths)) - jnp.log(sample.size(axis_name)) / (dimensions(sample) + 4)
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(logs), logs, 0))
