"""The kernel density estimator, by the exact sum over all pairs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jdirlin._base import xp
from jdirlin._base.blocks import Rows, map_rows
from jdirlin._base.patience import warn_if_slow
from jdirlin._base.scaled import Scaled
from jdirlin._base.staging import compiled, staged
from jdirlin._base.types import Array, Coordinates, PerRow, Scalar
from jdirlin._estimate.estimate import Estimate, part_of
from jdirlin._estimate.kernel import ProductKernel, log_term
from jdirlin._factors.factor import Factors
from jdirlin._factors.space import pick
from jdirlin._sums.batches import over_pairs
from jdirlin._sums.exponentials import LogTerm, log_sum_exp, sum_exp
from jdirlin._sums.metric import Metric
from jdirlin._sums.terms import sum_terms
from jdirlin._sums.tile import PairTile

_SAFE_COORDINATES = 4  # With more, the kernel's constant can overflow as the sum underflows.
_LARGEST_LIFT = 40  # Its exponential leaves room in float32 for the slopes.
_GRID_SIDE, _TRACED_GRID_SIDE = 128, 4096  # Nodes on the second side of a grid's panel
_GRID_COST = 16  # Of a node on the first side with a row


def _coordinates(factors: Factors) -> int:
    return sum(factor.size for factor in factors)


def _summands(
    kernel: ProductKernel, at: Rows, data: Rows, lift: Scalar | None = None
) -> tuple[LogTerm, Metric, Rows, Rows]:
    of_queries, of_rows = kernel.values(data.values, lift)
    term = functools.partial(log_term, kernel.factors)
    metric = kernel.with_widths(data.values).metric()
    return term, metric, at._replace(values=of_queries), data._replace(values=of_rows)


@compiled()
def _density(kernel: ProductKernel, at: Rows, data: Rows) -> PerRow:
    # A large constant goes into the terms, which might underflow without it.
    constant = kernel.log_normaliser()
    lift = jnp.clip(xp.stop_gradient(constant), 0, _LARGEST_LIFT)
    return sum_exp(*_summands(kernel, at, data, lift)) * jnp.exp(constant - lift)


@compiled()
def _log_density(kernel: ProductKernel, at: Rows, data: Rows) -> PerRow:
    return log_sum_exp(*_summands(kernel, at, data)) + kernel.log_normaliser()


@compiled()
def _weight_near(kernel: ProductKernel, at: Rows, data: Rows) -> PerRow:
    return sum_exp(*_summands(kernel, at, data))


def weight_near(kernel: ProductKernel, at: Coordinates, rows: Rows) -> PerRow:
    """The weighted sum of the kernels, without their constant."""
    plain = rows._replace(values=(None,) * len(at))
    return over_pairs(Partial(_weight_near, kernel), Rows(at), plain)


def _warn_if_slow(at: Coordinates, estimate: Estimate) -> None:
    warn_if_slow(
        "the exact sum over all pairs",
        pairs=len(at[0]) * len(estimate.sample.weights),
        nanoseconds=1 + _coordinates(estimate.factors) / 40,
        remedy="kde_pdf(..., tolerance=1e-6) on the cylinder, or kde_grid, is far faster",
        can_accelerate=True,
    )


@staged()
def log_density(at: Coordinates, estimate: Estimate) -> PerRow:
    _warn_if_slow(at, estimate)
    sample, function = estimate.sample, Partial(_log_density, estimate.kernel())
    log = over_pairs(function, Rows(at), estimate.kernels(), add=xp.logaddexp)
    if sample.axis_name:
        own = Scaled.from_log(log)
        top = sample.max(own.log_scale)
        log = Scaled(top, sample.sum(own.at_scale(top))).log()
    return estimate.confine(log, at, -np.inf)


@staged()
def density(at: Coordinates, estimate: Estimate) -> PerRow:
    if _coordinates(estimate.factors) > _SAFE_COORDINATES:
        return xp.exp(log_density(at, estimate))
    _warn_if_slow(at, estimate)
    sums = over_pairs(Partial(_density, estimate.kernel()), Rows(at), estimate.kernels())
    return estimate.confine(estimate.sample.sum(sums), at)


@compiled()
def _panel(kernel: ProductKernel, right: Coordinates, left: Rows, data: Rows) -> Array:
    """The kernel is a product, so the sum over the rows is a product of two matrices."""

    def part(places: range) -> ProductKernel:
        return ProductKernel(pick(kernel.factors, places), pick(kernel.widths, places))

    places, other_places = range(len(left.points)), range(-len(right), 0)
    first, rows = part(places), part_of(data, places)
    factors = first.factors

    def of_tile(tile: PairTile) -> Array:
        (of_rows, centres, own), (second, nodes) = tile.rows.values, tile.shared
        down = jax.tree.map(lambda a: a[:, None], own)
        others = jnp.exp(second.log_tile(nodes, centres, down) + second.log_normaliser())
        logs = log_term(factors, tile.pair(tile.queries.values, of_rows))
        return tile.product(jnp.exp(logs), jnp.asarray(tile.rows.weights)[:, None] * others)

    of_queries, of_rows = first.values(rows.values, first.log_normaliser())
    centres, _, own = part_of(data, other_places)
    return sum_terms(
        of_tile,
        first.with_widths(rows.values).metric(),
        left._replace(values=of_queries),
        rows._replace(values=(of_rows, centres, own)),
        shared=(part(other_places), right),
        held=1 + len(right[0]) // len(left.points[0]),
    )


@staged()
def grid_density(left: Coordinates, right: Coordinates, estimate: Estimate) -> Array:
    """At every point on the first few factors, which are spheres, with every one on the rest."""
    rows, kernel = estimate.kernels(), estimate.kernel()

    def panel(right: Coordinates) -> Array:
        return over_pairs(Partial(_panel, kernel, right), Rows(left), rows, cost=_GRID_COST).T

    values = estimate.sample.sum(map_rows(panel, right, _GRID_SIDE, _TRACED_GRID_SIDE).T)
    return estimate.marginal(range(-len(right), 0)).confine(values, right)
