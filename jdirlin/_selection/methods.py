"""The selectors themselves, on prepared data in standard units.

Each stage is compiled on its own, so that a plain call compiles only the route that it takes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdirlin._base.devices import over_devices
from jdirlin._base.records import Bandwidth, Mixture
from jdirlin._base.staging import compiled, either, if_needed
from jdirlin._criteria.asymptotic import amise_optimum, mixture_curvature
from jdirlin._criteria.exact import dimension
from jdirlin._densities.estimate import warn_if_slow
from jdirlin._densities.preparation import INSPECTED_ROWS, subsample, total_rows
from jdirlin._densities.sample import Sample
from jdirlin._selection import objectives
from jdirlin._selection.descent import Descent
from jdirlin._selection.reference import FITTED_ROWS, Reference, fit_one, fit_reference
from jdirlin._selection.search import (
    SETTINGS,
    UNIFORM_H,
    Outcome,
    Problem,
    ceiling,
    dimensions,
    guess,
    search,
)
from jdirlin._selection.widths import flatten, log_floor, shapes_of, unflatten
from jdirlin._sums.kernels import DEFAULT_KERNEL
from jdirlin._sums.separations import Separations, tabulate_pairs, with_diagonal
from jdirlin._sums.spectrum import is_resolved, tabulate_spectrum

_TABLE_REACH = 3.0  # LSCV's table resolves bandwidths down to exp(-3) of the guess.


@compiled("axis_name", cost="compiling")
def _closed_form(mixture: Mixture, problem: Problem, axis_name: Any) -> tuple[Outcome, jax.Array]:
    """The AMISE optimum, and whether a floor holds one bandwidth so that the others must move."""
    n, kernel = problem.sample.size(axis_name), problem.kernel
    if mixture.mu is not None:
        mixture = mixture._replace(kappa=jnp.maximum(mixture.kappa, 1e-8))
    curvature = mixture_curvature(mixture)
    h, g = amise_optimum(curvature, n, kernel)
    if h is not None and g is not None:
        # The AMISE's variance vanishes as h grows, and the true one does not: g must not follow.
        alone = amise_optimum(mixture_curvature(mixture._replace(mu=None, kappa=None)), n, kernel)
        g = jnp.where(h < 2, g, alone.g)
    if h is not None:
        h = jnp.where((mixture.kappa.max() <= 1e-6) | (h > UNIFORM_H), UNIFORM_H, h)
    free = jnp.log(flatten(Bandwidth(h, g)))
    point = jnp.maximum(free, log_floor(flatten(problem.floor)))
    held = (point > free).any() & ~(point > free).all() & (True if h is None else h < 2)
    path = jnp.broadcast_to(point, (SETTINGS.max_iterations + 1, len(point)))
    descent = Descent(point, 0 * n, jnp.isfinite(point).all(), jnp.zeros((), jnp.int32), path)
    return Outcome(descent, objectives.Amise(kernel, curvature, n)), held


def _amise_outcome(mixture: Mixture, problem: Problem, axis_name: Any) -> Outcome:
    outcome, held = _closed_form(mixture, problem, axis_name)
    return _searched_again(held, outcome, outcome.descent.point, problem)


def _searched_again(needed: jax.Array, outcome: Outcome, start: Any, problem: Problem) -> Outcome:
    descent = either(
        needed, lambda: search(outcome.objective, start, problem).descent, lambda: outcome.descent
    )
    return outcome._replace(descent=descent)


def _reference(problem: Problem, axis_name: Any, averaged: bool) -> Reference:
    return fit_reference(subsample(problem.sample, FITTED_ROWS, axis_name), problem.floor, averaged)


@compiled(cost="compiling")
def _best_fit(reference: Reference) -> Mixture:
    return jax.tree.map(lambda a: a[jnp.argmax(reference.shares)], reference.mixtures)


def rot(problem: Problem, axis_name: Any) -> Outcome:
    return _amise_outcome(fit_one(problem.sample, axis_name), problem, axis_name)


def ami(problem: Problem, axis_name: Any) -> Outcome:
    return _amise_outcome(_best_fit(_reference(problem, axis_name, False)), problem, axis_name)


@compiled("axis_name", cost="both")
def _mixture_problem(reference: Reference, problem: Problem, axis_name: Any) -> tuple:
    start = guess(problem.sample, problem.kernel, axis_name)
    if reference.mixtures.mu is not None:  # Far enough that the whole scan is at the ceiling.
        start = start.at[0].set(jnp.where(reference.uniform, 10, start[0]))
    return objectives.mixture_mise(reference, problem.sample.size(axis_name)), start


def emi(problem: Problem, axis_name: Any, averaged: bool = False) -> Outcome:
    objective, start = _mixture_problem(
        _reference(problem, axis_name, averaged), problem, axis_name
    )
    return search(objective, start, problem)


@compiled("axis_name", cost="compiling")
def _pilot(point: jax.Array, problem: Problem, used: Sample | None, axis_name: Any) -> Bandwidth:
    """The pilot for the rows ``used`` (None: all), from the logs of the MISE-optimal bandwidth.

    Smoothing by the pilot lowers the estimated curvature, and pairing each row with itself raises
    it. The factor is a fit, over n and the dimension d, to the one at which the two cancel for
    normal data: the expected bootstrap MISE then has its minimum where the MISE has.
    """
    d, n = dimensions(problem.sample), problem.sample.size(axis_name)
    m = n if used is None else used.size()
    factor = 0.7 * (m / 4) ** (2.5 / ((d + 4) * (d + 6)))
    logs = point + jnp.log(n / m) / (d + 4) + jnp.log(factor)
    logs = jnp.clip(logs, log_floor(flatten(problem.floor)), ceiling(problem.floor))
    return unflatten(jnp.exp(logs), shapes_of(problem.floor))


@compiled("axis_name")
def _pair_table(sample: Sample, finest: Bandwidth, axis_name: Any) -> Separations:
    """All pairs, each row with itself too."""
    own = over_devices(jnp.sum(sample.weights**2), axis_name)
    return with_diagonal(tabulate_pairs(*sample[:2], finest, axis_name), own)


_spectrum_table = compiled("axis_name")(tabulate_spectrum)


@compiled("axis_name", cost="both")
def _is_unresolved(sample: Sample, pilot: Bandwidth, axis_name: Any) -> jax.Array:
    return ~is_resolved(*sample[:2], pilot, axis_name)


@compiled("axis_name", cost="compiling")
def _bootstrap_problem(
    table: Separations, pilot: Bandwidth, sample: Sample, axis_name: Any
) -> tuple:
    objective = objectives.tabulated_bootstrap(
        dimension(sample.data), table, pilot, sample.size(axis_name)
    )
    start = jnp.log(flatten(pilot)) + 0.5 * np.log(2).item()
    return objective, jnp.where(flatten(pilot) > 0.5 * np.exp(ceiling(pilot)), 10, start)


def bootstrap(problem: Problem, axis_name: Any, automatic: bool = False) -> Outcome:
    """If ``automatic``, the pilot comes from averaged fits, and no route is quadratic in n."""
    sample = problem.sample
    q, rows = dimension(sample.data), total_rows(sample, axis_name)
    several = sample.data.z is not None and sample.data.z.shape[1] > 1
    pilot = problem.pilot
    if pilot is None:
        first = emi(problem, axis_name, averaged=automatic)
        if several and automatic:
            return first
        pilot = _pilot(first.descent.point, problem, None, axis_name)
    if several:
        warn_if_slow('"bootstrap"', rows**2, 2000, '"auto" is fast')
        pairwise = objectives.PairwiseBootstrap(axis_name, sample, pilot)
        return search(pairwise, jnp.log(flatten(pilot)), problem, pilot)

    def by_pairs() -> tuple:
        if automatic and rows > INSPECTED_ROWS:
            used = subsample(sample, INSPECTED_ROWS, axis_name)
            wider = _pilot(first.descent.point, problem, used, axis_name)
            return _pair_table(used, wider, None), wider, np.True_
        warn_if_slow('"bootstrap" on these data', rows**2, 25, '"auto" is fast')
        return _pair_table(sample, pilot, axis_name), pilot, np.False_

    if q <= 2 and rows > (INSPECTED_ROWS if q == 2 else 1024):
        unresolved = _is_unresolved(sample, pilot, axis_name)
        table, pilot, subsampled = either(
            unresolved,
            by_pairs,
            lambda: (_spectrum_table(*sample[:2], pilot, axis_name), pilot, np.False_),
        )
    else:
        table, pilot, subsampled = by_pairs()
    objective, start = _bootstrap_problem(table, pilot, sample, axis_name)
    return search(objective, start, problem, pilot, subsampled)


def lcv(problem: Problem, axis_name: Any) -> Outcome:
    sample = problem.sample
    warn_if_slow('"lcv"', total_rows(sample, axis_name) ** 2, 80, '"auto" is fast')
    objective = objectives.Lcv(axis_name, problem.kernel, sample)
    start = guess(sample, problem.kernel, axis_name)
    outcome = search(objective, start, problem)
    if problem.kernel == DEFAULT_KERNEL:
        return outcome
    # A kernel of compact support has a finite loss only once every row has a neighbour.
    spans = [np.full(1, 2, start.dtype)] if sample.data.x is not None else []
    if sample.data.z is not None:
        spans.append(2 * over_devices(jnp.abs(sample.data.z).max(axis=0), axis_name))
    wide = jax.lax.stop_gradient(jnp.log(jnp.concatenate(spans)))
    return _searched_again(jnp.isnan(outcome.descent.value), outcome, wide, problem)


@compiled("axis_name")
def _tabulated_lscv(problem: Problem, start: jax.Array, axis_name: Any) -> Any:
    sample = problem.sample
    table = _pair_table(
        sample, unflatten(jnp.exp(start - _TABLE_REACH), shapes_of(problem.floor)), axis_name
    )
    own = over_devices(sample.weights @ sample.own_shares(), axis_name)
    return objectives.TabulatedLscv(dimension(sample.data), with_diagonal(table, -own), own)


@compiled(cost="compiling")
def _judge_resolution(descent: Descent, start: jax.Array) -> tuple:
    """Whether the table was too coarse; the start for a finer one; and whether to trust this."""
    under = descent.point < start - _TABLE_REACH
    finer = jnp.where(under, start - 1.5 * _TABLE_REACH, start)
    return under.any(), finer, descent.converged & ~under.any()


def lscv(problem: Problem, axis_name: Any) -> Outcome:
    sample = problem.sample
    q, start = dimension(sample.data), guess(sample, problem.kernel, axis_name)
    tabulated = q <= 3 and dimensions(sample) - q <= 1
    warn_if_slow(
        '"lscv"', total_rows(sample, axis_name) ** 2, 25 if tabulated else 2000, '"auto" is fast'
    )
    if not tabulated:
        return search(objectives.PairwiseLscv(axis_name, sample), start, problem)

    def attempt(start: jax.Array) -> tuple[Outcome, tuple]:
        outcome = search(_tabulated_lscv(problem, start, axis_name), start, problem)
        return outcome, _judge_resolution(outcome.descent, start)

    # Tight clusters call for bandwidths far under the guess, which its table cannot resolve.
    state = attempt(start)
    for _ in range(3):
        unresolved, start, _ = state[1]
        state = if_needed(unresolved, functools.partial(attempt, start), lambda: state)  # noqa: B023
    outcome, (_, _, converged) = state
    return outcome._replace(descent=outcome.descent._replace(converged=converged))


METHODS: dict[str, Callable[[Problem, Any], Outcome]] = {
    "auto": functools.partial(bootstrap, automatic=True),
    "rot": rot,
    "ami": ami,
    "emi": emi,
    "bootstrap": bootstrap,
    "lcv": lcv,
    "lscv": lscv,
}
