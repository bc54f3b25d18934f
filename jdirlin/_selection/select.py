"""Chooses a bandwidth from data."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.inputs import Inputs, has_columns, require_choice
from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.staging import compiled, is_traced
from jdirlin._criteria.exact import dimension
from jdirlin._densities.estimate import read_axial, with_antipodes
from jdirlin._densities.preparation import (
    INSPECTED_ROWS,
    Prepared,
    prepare,
    subsample,
    total_rows,
    without_offset,
)
from jdirlin._densities.sample import read_sample
from jdirlin._selection.methods import METHODS
from jdirlin._selection.objectives import is_reduced
from jdirlin._selection.search import UNIFORM_H, Outcome, Problem
from jdirlin._selection.widths import flatten, log_floor, read_floors, trimmed, unflatten
from jdirlin._sums.kernels import DEFAULT_KERNEL, Kernel, read_kernel, require_default_kernel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Criterion:
    """An objective in standard units, as a function of a bandwidth in the user's."""

    objective: Any
    units: Bandwidth
    offset: jax.Array

    def __call__(self, bandwidth: Bandwidth) -> jax.Array:
        h, g = self.units
        model = Points(h, None if g is None else np.empty((0, g.shape[-1])))
        return _criterion(self, Inputs(self.offset).bandwidth(bandwidth, model))


@compiled(cost="both")
def _criterion(criterion: _Criterion, bandwidth: Bandwidth) -> jax.Array:
    return (
        criterion.objective(jax.tree.map(jnp.divide, bandwidth, criterion.units)) + criterion.offset
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Selection:
    """What :func:`select_bandwidth` chose, and how. An immutable pytree.

    Attributes:
        bandwidth: The choice.
        converged: Whether it is a minimum of the criterion in each bandwidth that is neither
            ``floored`` nor ``uniform``.
        method: The method's name.
        n: The sample size that the weights and ties amount to.
        rounding: The steps, found or given, to which the directions (in radians) and ``z`` are
            rounded; 0 for none.
        floored: For each bandwidth, whether it stopped at half its step instead of an optimum.
        uniform: Whether the directions are so near uniform that ``h`` exceeds 2. An ``h`` of 100
            stands for infinity.
        untied: The share of the weight on rows that were copies of others, or piled on one ``z``.
        subsampled: Whether ``"auto"`` took its pairs from a subsample, to avoid quadratic time.
        pilot: The bootstrap's pilot, or None.
        iterations: The steps of the descent.
        criterion: The function of a :class:`Bandwidth` that was minimised: the log of the
            estimated MISE or AMISE, or the ``lcv`` loss. For ``"lscv"``, and for the MISE when
            ``q > 8``, it is some increasing function of that loss.
        path: On request, the points of the descent, as for :func:`minimize`.
    """

    bandwidth: Bandwidth
    converged: jax.Array
    method: str = dataclasses.field(metadata={"static": True})
    n: jax.Array
    rounding: Bandwidth
    floored: Bandwidth
    uniform: jax.Array
    untied: jax.Array
    subsampled: jax.Array
    pilot: Bandwidth | None
    iterations: jax.Array
    criterion: Any = dataclasses.field(repr=False)
    path: Bandwidth | None


@compiled("axial", cost="both")
def _problem(prepared: Prepared, kernel: Kernel, pilot: Any, axial: bool) -> Problem:
    sample = prepared.sample
    if axial:  # The axial estimate is the ordinary one of the rows and their antipodes.
        sample = type(sample)(
            *with_antipodes(*sample[:2]), None if sample.n is None else 2 * sample.n
        )
    if pilot is not None and pilot.g is not None:
        pilot = pilot._replace(g=pilot.g / prepared.scale)
    return Problem(sample, prepared.floor, kernel, pilot)


@compiled("method", "columns", "axis_name", cost="compiling")
def _report(
    prepared: Prepared, outcome: Outcome, method: str, columns: bool, axis_name: Any
) -> Selection:
    (x, z), descent, n = prepared.sample.data, outcome.descent, prepared.sample.size(axis_name)
    units = Bandwidth(None if x is None else jnp.ones_like(n), prepared.scale)
    shapes = None if x is None else (), None if z is None else z.shape[1:] if columns else ()
    parts = functools.partial(unflatten, shapes=shapes)
    spoiled = sum(jnp.isnan(a).sum() for a in jax.tree.leaves(prepared.sample))
    spoiled = spoiled if axis_name is None else jax.lax.psum(spoiled, axis_name)
    valid = prepared.varies.all() & (spoiled == 0) & ~jnp.isnan(descent.value)
    unit, floor = jnp.where(valid, flatten(units), jnp.nan), flatten(prepared.floor)
    floored = descent.point <= log_floor(floor)
    values = jnp.where(floored, flatten(prepared.rounding) / 2, jnp.exp(descent.point) * unit)
    bandwidth = parts(jnp.where(valid, values, jnp.nan))
    if x is not None:
        bandwidth = bandwidth._replace(
            h=jnp.where(bandwidth.h > 0.9999 * UNIFORM_H, UNIFORM_H, bandwidth.h)
        )
    is_log_mise = method != "lscv" and not is_reduced(dimension(prepared.sample.data))
    power = 1 if method == "lcv" else -1 if is_log_mise or method in ("rot", "ami") else 0
    return Selection(
        bandwidth=bandwidth,
        converged=descent.converged & valid,
        method=method,
        n=n,
        rounding=parts(flatten(prepared.rounding)),
        floored=parts(floored),
        uniform=jnp.array(False) if x is None else bandwidth.h > 2,
        untied=prepared.untied,
        subsampled=jnp.asarray(outcome.subsampled),
        pilot=None if outcome.pilot is None else parts(flatten(outcome.pilot) * unit),
        iterations=descent.iterations,
        criterion=_Criterion(outcome.objective, units, power * jnp.log(unit).sum()),
        path=parts(jnp.exp(descent.path) * unit),
    )


def select_bandwidth(
    data: Points,
    method: str = "auto",
    *,
    weights: Any = None,
    n: Any = None,
    rounding: Bandwidth | None = None,
    axial: bool = False,
    kernel: Kernel = DEFAULT_KERNEL,
    pilot: Bandwidth | None = None,
    path: bool = False,
    axis_name: Any = None,
) -> Selection:
    """Choose ``h`` and ``g`` jointly. The result is differentiable in the data and the weights.

    Args:
        data: As for :func:`kde_pdf`.
        method: ``"auto"``; ``"rot"`` or ``"ami"``, the AMISE optimum for one fitted component or a
            fitted mixture; ``"emi"``, the mixture's exact MISE; ``"bootstrap"``; ``"lcv"`` or
            ``"lscv"``. Static.
        weights: Shape ``(rows,)``. Without ``n``, the sample size is ``sum(w)**2 / sum(w**2)``.
        n: The count behind a frequency table; a row is then as good as its repetitions.
        rounding: The steps to which the directions (in radians) and ``z`` were rounded. A part that
            is None is found from the data; 0 says that there is none.
        axial: Choose for the estimate that treats ``x`` and ``-x`` as one. Static.
        kernel: Any kernel for ``"rot"``, ``"ami"`` and ``"lcv"``; else the default. Static.
        pilot: For ``"bootstrap"``, in place of the one calibrated from ``"emi"``.
        path: Whether to return the points of the descent. Static.
        axis_name: Inside ``shard_map``, the mesh axis along which the data are sharded. Static.

    Raises:
        ValueError: For one row or a constant column. If traced, the bandwidth is NaN.

    Example:
        >>> choice = jd.select_bandwidth(jd.Points(z=[1.0, 2.0, 4.0, 8.0]), "rot")
        >>> print(f"{choice.bandwidth.g:.3f}", choice.converged)
        2.152 True
    """
    require_choice("method", method, METHODS)
    if method not in ("rot", "ami", "lcv"):
        require_default_kernel(kernel, f"method {method!r}")
    if pilot is not None and method != "bootstrap":
        raise ValueError(f'pilot is for method "bootstrap" alone; got method {method!r}')
    read = Inputs(data, weights)
    sample = read_sample(read, without_offset(data, weights), weights, n, axis_name)
    (x, z), axial = sample.data, read_axial(axial, sample.data)
    if axial and method in ("rot", "lcv", "lscv"):
        raise ValueError(
            f'method {method!r} has no axial form; use "auto", "ami", "emi" or "bootstrap"'
        )
    if total_rows(sample, axis_name) == 1:
        raise ValueError(
            "data has one row, so it has no spread to choose from; give a bandwidth yourself"
        )
    rounding = read_floors(
        read, "rounding", rounding, Bandwidth(x, None if z is None else np.empty(z.shape[1]))
    )
    pilot = None if pilot is None else read.bandwidth(pilot, sample.data, "pilot")
    if axis_name is not None and total_rows(sample, axis_name) <= INSPECTED_ROWS:
        sample, axis_name = (
            subsample(sample, INSPECTED_ROWS, axis_name),
            None,
        )  # It is all needed anyway.

    prepared = prepare(sample, rounding, axis_name)
    outcome = METHODS[method](_problem(prepared, read_kernel(kernel), pilot, axial), axis_name)
    choice = _report(prepared, outcome, method, has_columns(data.z), axis_name)
    if (
        not is_traced(choice.bandwidth)
        and np.isnan(np.hstack(jax.tree.leaves(choice.bandwidth))).any()
    ):
        raise ValueError(
            f"the criterion of method {method!r} is nowhere finite on these data; "
            "try another method, or give a bandwidth yourself"
        )
    return dataclasses.replace(
        choice, path=trimmed(choice.path, choice.iterations) if path else None
    )
