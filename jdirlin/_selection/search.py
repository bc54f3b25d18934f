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


def ceiling(floor: Bandwidth) -> np.ndarray:
    sizes = [0 if part is None else part.size for part in floor]
    return np.repeat([np.log(UNIFORM_H), np.inf], sizes).astype(jax.tree.leaves(floor)[0].dtype)


def _scan_offsets(floor: Bandwidth, thorough: bool, stiff: bool) -> np.ndarray:
    """Log factors for the coarse scan; every ``g`` shares one."""
    sizes = [part.size for part in floor if part is not None]
    if len(sizes) == 1 or stiff:
        powers = np.arange(-4, 2.1, 0.5 if thorough else 1.5)[:, None] * [1, 0][: len(sizes)]
    elif thorough:
        powers = np.array(list(itertools.product([-3.5, -2, -0.5, 1], repeat=2)))
    else:
        powers = np.array([[-4, -4], [-2, -2], [0, 0], [2, 2], [-2, 0], [0, -2]])
    return np.repeat(powers * np.log(2), sizes, axis=1)


def _evaluate(shapes: tuple, point: jax.Array, parameters: tuple) -> jax.Array:
    objective, stretch = parameters
    return objective(unflatten(jnp.exp(point / stretch), shapes))


def _scan_and_descend(
    objective: Any, start: jax.Array, floor: Bandwidth, plan: tuple, settings: Settings
) -> Descent:
    """Scan around the log bandwidths ``start``, then descend from the best.

    ``plan`` has the scan's offsets, a factor for each log, and which of them to hold still.
    """
    offsets, stretch, held = plan
    lower, upper = log_floor(flatten(floor)), jnp.asarray(ceiling(floor))
    # Rounding digs a false minimum just above the floor. Scanning from a whole step or more
    # finds the true one first, if there is one.
    margin = jnp.any(offsets != 0) * np.log(2).astype(start.dtype)
    starts = jax.lax.stop_gradient(jnp.maximum(start + offsets, lower + margin))
    lower, upper = (jnp.where(held, starts[0], bound) for bound in (lower, upper))
    region = Search(starts * stretch, lower * stretch, upper * stretch)
    found = descend(
        functools.partial(_evaluate, shapes_of(floor)), settings, (objective, stretch), region
    )
    return found._replace(point=found.point / stretch, path=found.path / stretch)


_search_cheap = compiled("settings", cost="both")(_scan_and_descend)
_search_costly = compiled("settings")(_scan_and_descend)


def search(objective: Any, start: jax.Array, problem: Problem, *details: Any) -> Outcome:
    cheap = isinstance(
        objective, objectives.TabulatedMise | objectives.TabulatedLscv | objectives.Amise
    )
    run, floor, q = (
        _search_cheap if cheap else _search_costly,
        problem.floor,
        dimension(problem.sample.data),
    )
    stiff = objectives.is_reduced(q) and not isinstance(objective, objectives.Lcv)
    offsets = _scan_offsets(floor, cheap, stiff).astype(start.dtype)
    stretch, held, settings = np.ones(len(start), start.dtype), np.zeros(len(start), bool), SETTINGS
    if stiff:
        # The variance goes as h**-q, which makes a narrow valley. Find it with g held still, then
        # follow it with log h stretched by about q; a power of two keeps the bounds exact.
        settings = SETTINGS._replace(tolerance=5 * SETTINGS.tolerance_for(start.dtype))
        fixed, plan = (
            jax.lax.stop_gradient((objective, start, floor)),
            (offsets, stretch, np.arange(len(start)) > 0),
        )
        start, offsets = run(*fixed, plan, settings).point, 0 * offsets
        stretch = np.r_[2 ** (q.bit_length() - 2), stretch[1:]].astype(start.dtype)
    return Outcome(
        run(objective, start, floor, (offsets, stretch, held), settings), objective, *details
    )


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
