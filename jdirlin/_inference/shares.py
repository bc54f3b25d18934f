"""Means over the rows, each weighted by its share of the estimate at a point of some factors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial

from jdirlin._base import loops, xp
from jdirlin._base.blocks import Rows
from jdirlin._base.scaled import Scaled
from jdirlin._base.staging import compiled
from jdirlin._base.types import Coordinates, Matrix, PyTree
from jdirlin._estimate.estimate import Estimate, part_of, with_images
from jdirlin._estimate.kernel import Own, ProductKernel
from jdirlin._sums.terms import Terms, settled, weighted_terms
from jdirlin._sums.tiles import COSTLY, over_tiles

# From the terms, the queries' values and the kernels on the other factors, some sums for each
# query. It is a ``jax.tree_util.Partial``, so that its arrays are no part of the compiled program.
Answer = Callable[[Terms, PyTree, Rows], Matrix]


class Given(NamedTuple):
    """The values of queries whose points have been moved in among the data."""

    beyond: tuple[Matrix | None, ...]  # On each factor, how far they were moved
    values: PyTree


class Parts(NamedTuple):
    """The values of kernels whose points are those on the given factors."""

    own: Own
    others: Rows


def split_kernels(estimate: Estimate, given: Sequence[int]) -> Rows:
    kernels = estimate.kernels()
    known, others = part_of(kernels, given), part_of(kernels, other_places(estimate, given))
    return known._replace(values=Parts(known.values, others._replace(weights=None)))


def other_places(estimate: Estimate, places: Sequence[int]) -> tuple[int, ...]:
    return tuple(place for place in range(len(estimate.factors)) if place not in places)


def moved_in(at: Coordinates, known: Estimate, values: PyTree = None) -> Rows:
    """Far out on a line, a gap from the query would round away the rows' differences."""
    sample, points, beyond = with_images(known.sample, known.mirrors), [], []
    for factor, query, data in zip(known.factors, at, sample.points, strict=True):
        if factor.has_unit and factor.has_default_kernel and not known.is_scaled:
            low, high = sample.span(data[:, 0])
            points.append(xp.stop_gradient(xp.clip(query, low, high)))
            beyond.append(query - points[-1])
        else:
            points.append(query)
            beyond.append(None)
    return Rows(tuple(points), values=Given(tuple(beyond), values))


def relative_logs(kernel: ProductKernel, at: Rows, data: Rows) -> Terms:
    """The log kernels up to a constant for each query: ``(a + b)**2 = a**2 + 2 a b + constant``."""
    if not kernel.factors:  # Nothing is given, so the shares are the weights.
        return jnp.zeros((loops.length(at), loops.length(data)), jnp.result_type(data.weights))
    logs = kernel.log_tile(data.points, at.points, loops.item(data.values.own, None))
    moves = zip(at.points, at.values.beyond, data.points, kernel.widths, strict=True)
    for near, beyond, z, g in moves:
        if beyond is not None:
            logs -= xp.quotient(near - z.T, g) * xp.quotient(beyond, g)
    return settled(logs)


@compiled()
def _tile_sums(kernel: ProductKernel, answer: Answer | None, at: Rows, data: Rows) -> Scaled:
    terms = weighted_terms(relative_logs(kernel, at, data), jnp.asarray(data.weights))
    others = data.values.others
    answers = [] if answer is None else [answer(terms.values, at.values.values, others)]
    return Scaled(terms.log_scale, jnp.column_stack([terms.values.sum(axis=1), *answers]))


def kernel_sums(
    answer: Answer | None, at: Rows, estimate: Estimate, given: Sequence[int]
) -> Scaled:
    """For each query, the sum of the kernels on the ``given`` factors, and then the answer's."""
    rows = split_kernels(estimate.mirrored_on(given), given)
    of_tile = Partial(_tile_sums, estimate.marginal(given).kernel(), answer)
    return over_tiles(of_tile, at, rows, shape=COSTLY, dense=True)


def expectation(
    answer: Answer, at: Coordinates, estimate: Estimate, given: Sequence[int], values: PyTree = None
) -> Matrix:
    """The answer's sums, for terms that are the rows' shares at points of the ``given`` factors."""
    sums = kernel_sums(answer, moved_in(at, estimate.marginal(given), values), estimate, given)
    return xp.quotient(sums.values[:, 1:], sums.values[:, :1])
