"""The selectors that take a fitted mixture for the truth."""

import jax
import numpy as np

from jdirlin._base import loops, xp
from jdirlin._base.scaled import Scaled
from jdirlin._base.staging import compiled
from jdirlin._base.threads import compiling_meanwhile
from jdirlin._base.types import Array, Flag, Matrix, PerFactor, Scalar
from jdirlin._criteria.asymptotic import Amise, mixture_gram
from jdirlin._criteria.exact import PairTable
from jdirlin._factors.factor import ComponentPairs, Factors, lines_of, spheres_of
from jdirlin._factors.lattices import NODES
from jdirlin._factors.mirrors import Antipodes
from jdirlin._factors.space import pick
from jdirlin._mixtures.components import Components
from jdirlin._mixtures.em import fit_one
from jdirlin._optimiser.search import Descent, LogWidths, still_path
from jdirlin._selection.losses import LogAmise, LogMise
from jdirlin._selection.reference import fit_reference
from jdirlin._selection.search import (
    NEARLY_UNIFORM_H,
    SETTINGS,
    UNIFORM_H,
    Outcome,
    Problem,
    guess,
    is_line,
    search,
)
from jdirlin._sums.sample import Sample
from jdirlin._sums.table import MOST_FACTORS

_LEAST_SPREAD = 1e-8  # Keeps the curvature of uniform directions above 0
_AXIS_STEPS = 50  # Of the power method
_UNIFORM_KAPPA = 1e-6  # What rounding leaves of the concentration of directions that cancel


@compiled(cost="both")
def _grams(table: PairTable) -> tuple[Scaled, Scaled | None]:
    """Of the mixture; and of its lines alone, if it has spheres too."""
    pairs = [
        p._replace(
            first=xp.maximum(p.first, _LEAST_SPREAD), second=xp.maximum(p.second, _LEAST_SPREAD)
        )
        for p in table.pairs
    ]
    lines, gram = lines_of(table.factors), mixture_gram(table._replace(pairs=tuple(pairs)))
    if not lines or not spheres_of(table.factors):
        return gram, None
    return gram, mixture_gram(PairTable(pick(table.factors, lines), pick(pairs, lines), table.mass))


def _best_widths(amise: Amise, of_lines: Scaled | None, uniform: Flag) -> tuple[PerFactor, Flag]:
    """The AMISE's optimum, and whether it is nearly uniform in direction."""
    factors, lines, widths = amise.factors, is_line(amise.factors), amise.optimum()
    widths = xp.where(~lines & uniform, UNIFORM_H, widths)
    is_wide = xp.any(~lines & ~(widths < NEARLY_UNIFORM_H))
    if of_lines is not None:
        # The AMISE's variance vanishes as h grows, and the true one does not: g must not follow.
        alone = Amise(pick(factors, lines_of(factors)), of_lines, amise.n).optimum()
        widths = xp.where(is_wide, xp.concatenate([widths[: -len(alone)], alone]), widths)
    return widths, is_wide


def _by_amise(table: PairTable, uniform: Flag, n: Scalar, problem: Problem) -> Outcome:
    gram, of_lines = _grams(table)
    loss = LogAmise(Amise(table.factors, gram, n))
    widths, is_wide = _best_widths(loss.amise, of_lines, uniform)
    point = problem.clip(xp.log(widths))
    path, no_steps = still_path(point, SETTINGS), xp.zeros((), np.int32)
    closed_form = Descent(point, 0 * loss.amise.n, xp.isfinite(point).all(), no_steps, path)
    # If a floor holds some of the widths, the best of the others are not the closed form's.
    held = point > xp.log(widths)
    must_search = held.any() & ~held.all() & ~is_wide
    descent = loops.either(must_search, lambda: search(loss, point, problem), lambda: closed_form)
    return Outcome(descent, loss)


def _towards_main_axis(sample: Sample, x: Matrix) -> Matrix:
    """Each vector or its antipode, whichever is nearer the principal axis."""
    sample, fixed = xp.stop_gradient((sample, x))

    def step(axis: Array) -> Array:
        longer = sample.mean(fixed * xp.sum(fixed * axis[None], axis=1, keepdims=True))
        return longer / xp.sqrt(xp.sum(longer**2))

    start = np.random.default_rng(0).normal(size=x.shape[1]).astype(x.dtype)
    axis = loops.repeat(step, xp.asarray(start), _AXIS_STEPS)
    return xp.where(xp.sum(fixed * axis[None], axis=1, keepdims=True) < 0, -x, x)


def _fit_axial(sample: Sample) -> Components:
    """One component and its antipode. The sphere is the first factor."""
    x, *lines = sample.points
    one = fit_one(sample.replace(points=(_towards_main_axis(sample, x), *lines)))
    opposite = one._replace(centres=(-one.centres[0], *one.centres[1:]))
    both = jax.tree.map(lambda *halves: xp.concatenate(halves), one, opposite)
    return both._replace(weights=both.weights / 2)


def rot(problem: Problem) -> Outcome:
    """The AMISE's optimum for one fitted component, which has no use for bounds."""
    rows, mirrors = problem.rows, problem.holdout.mirrors if problem.holdout else ()
    is_axial = any(isinstance(mirror, Antipodes) for mirror in mirrors)
    fit, n = (_fit_axial(rows), 2 * rows.size()) if is_axial else (fit_one(rows), rows.size())
    kappas = xp.where(is_line(fit.factors), 0, xp.stack([spread[0] for spread in fit.spreads]))
    return _by_amise(PairTable.of_all(fit), kappas.max() <= _UNIFORM_KAPPA, n, problem)


def ami(problem: Problem) -> Outcome:
    """The AMISE's optimum for the mixture with the least BIC."""
    reference = fit_reference(problem.sample, problem.floor, averaged=False)
    return _by_amise(reference.pair_table(), reference.uniform, problem.sample.size(), problem)


def _as_loss(table: PairTable, n: Scalar) -> LogMise:
    """In the form of a table of separations, so that the bootstrap needs no program of its own."""
    if len(table.factors) == MOST_FACTORS:
        table = table._replace(mass=xp.diag(table.mass))
    return LogMise(table, n)


def _rehearse(factors: Factors, dtype: np.dtype) -> None:
    ones = np.ones(NODES, dtype)
    table = PairTable(factors, (ComponentPairs(ones, ones, ones),) * len(factors), ones)
    _as_loss(table, np.ones((), dtype)).value_and_slope(np.ones(len(factors), dtype))


def mixture_loss(problem: Problem, averaged: bool) -> tuple[LogMise, LogWidths]:
    """The exact MISE of the fitted mixtures, and where to start on it."""
    sample = problem.sample
    with compiling_meanwhile(lambda: _rehearse(sample.factors, sample.weights.dtype)):
        reference = fit_reference(sample, problem.floor, averaged)
    start = problem.start_uniform_if(reference.uniform, guess(sample))
    return _as_loss(reference.pair_table(), sample.size()), start


def emi(problem: Problem, averaged: bool = False) -> Outcome:
    """The exact MISE's optimum for the mixture with the least BIC, or for an average of all."""
    loss, start = mixture_loss(problem, averaged)
    return Outcome(search(loss, start, problem), loss)
