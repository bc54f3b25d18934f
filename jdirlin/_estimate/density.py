"""The kernel density estimator, by the exact sum over all pairs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jdirlin._base import xp
from jdirlin._base.blocks import Rows, map_rows, sum_rows
from jdirlin._base.patience import warn_if_slow
from jdirlin._base.scaled import Scaled
from jdirlin._base.staging import compiled, staged
from jdirlin._base.types import Array, Coordinates, PerRow, Scalar, Tile
from jdirlin._estimate.estimate import Estimate, part_of
from jdirlin._estimate.kernel import ProductKernel, log_height, log_kernel
from jdirlin._factors.factor import Factors
from jdirlin._factors.space import pick
from jdirlin._sums.exponentials import exp_sum
from jdirlin._sums.logsumexp import pair_logsumexp
from jdirlin._sums.metric import Metric
from jdirlin._sums.pairs import Pair, Term
from jdirlin._sums.tiles import over_tiles

_SAFE_COORDINATES = 4  # With more, the kernel's constant can overflow as the sum underflows.
_LARGEST_LIFT = 40  # Its exponential leaves room in float32 for the slopes.
_GRID_SIDE, _GRID_ROWS = 128, 1024  # Nodes on each side of a grid's panel, and rows in its block
_TRACED_GRID_SIDE = 2**17  # Coordinates of the nodes on a side, in a trace


def _coordinates(factors: Factors) -> int:
    return sum(factor.size for factor in factors)


def _log_term(factors: Factors, pair: Pair) -> Tile:
    """The kernels' scales and the log of a factor on them come with the row, or with the column."""
    scales, lift = pair.column if pair.row is None else pair.row
    log = log_kernel(factors, pair.separations, scales)
    return log if lift is None else lift + log


def _summands(
    kernel: ProductKernel, at: Rows, data: Rows, lift: Scalar | None = None
) -> tuple[Term, Metric, Rows, Rows]:
    term, height = functools.partial(_log_term, kernel.factors), log_height(data.values)
    kernel = kernel.with_widths(data.values)
    if height is None:
        common = kernel.scales(), lift
        return term, kernel.metric(), at._replace(values=common), data._replace(values=None)
    own = kernel.scales(), height if lift is None else height + lift
    return term, kernel.metric(), at, data._replace(values=own)


@compiled()
def _tile_density(kernel: ProductKernel, at: Rows, data: Rows) -> PerRow:
    # A large constant goes into the terms, which might underflow without it.
    constant = kernel.log_normaliser()
    lift = jnp.clip(xp.stop_gradient(constant), 0, _LARGEST_LIFT)
    return exp_sum(*_summands(kernel, at, data, lift)) * jnp.exp(constant - lift)


@compiled()
def _tile_log_density(kernel: ProductKernel, at: Rows, data: Rows) -> PerRow:
    return pair_logsumexp(*_summands(kernel, at, data)) + kernel.log_normaliser()


@compiled()
def tile_weight_near(kernel: ProductKernel, at: Rows, data: Rows) -> PerRow:
    """The sum of the kernels without their constant."""
    return exp_sum(*_summands(kernel, at, data))


def _warn_if_slow(at: Coordinates, estimate: Estimate) -> None:
    warn_if_slow(
        "the exact sum over all pairs",
        pairs=len(at[0]) * len(estimate.sample.weights),
        nanoseconds=1 + _coordinates(estimate.factors) / 40,
        remedy="kde_pdf(..., tolerance=1e-6) on the cylinder, or kde_grid, is far faster",
    )


@staged()
def log_density(at: Coordinates, estimate: Estimate) -> PerRow:
    _warn_if_slow(at, estimate)
    sample, of_tile = estimate.sample, Partial(_tile_log_density, estimate.kernel())
    log = over_tiles(of_tile, Rows(at), estimate.kernels(), add=xp.logaddexp)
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
    sums = over_tiles(Partial(_tile_density, estimate.kernel()), Rows(at), estimate.kernels())
    return estimate.confine(estimate.sample.sum(sums), at)


@compiled()
def _panel(kernel: ProductKernel, left: Coordinates, right: Coordinates, data: Rows) -> Array:
    """The kernel is a product, so the sum over the rows is one of two matrices."""

    def matrix(nodes: Coordinates, places: range) -> Tile:
        part = ProductKernel(pick(kernel.factors, places), pick(kernel.widths, places))
        centres, _, own = part_of(data, places)
        down = jax.tree.map(lambda a: a[:, None], own)
        return jnp.exp(part.log_tile(nodes, centres, down) + part.log_normaliser())

    first, second = matrix(left, range(len(left))), matrix(right, range(-len(right), 0))
    return jnp.einsum("na,n,nb->ab", first, jnp.asarray(data.weights), second)


@staged()
def grid_density(left: Coordinates, right: Coordinates, estimate: Estimate) -> Array:
    """At every point on the first few factors, which are spheres, with every one on the rest."""
    rows, kernel = estimate.kernels(), estimate.kernel()
    traced_side = max(1, _TRACED_GRID_SIDE // max(32, _coordinates(estimate.factors)))

    def panel(left: Coordinates, right: Coordinates) -> Array:
        return sum_rows(functools.partial(_panel, kernel, left, right), rows, _GRID_ROWS)

    def strip(left: Coordinates) -> Array:
        return map_rows(lambda right: panel(left, right).T, right, _GRID_SIDE, traced_side).T

    values = estimate.sample.sum(map_rows(strip, left, _GRID_SIDE, traced_side))
    return estimate.marginal(range(-len(right), 0)).confine(values, right)
