"""What rows in time order are worth to a selector."""

from collections.abc import Sequence

import numpy as np

from jdirlin._base import loops, xp
from jdirlin._base.types import Scalar
from jdirlin._criteria.validation import Gap
from jdirlin._estimate.kernel import ProductKernel
from jdirlin._factors.factor import total_dimension
from jdirlin._factors.mirrors import Mirror
from jdirlin._selection.search import rule_of_thumb
from jdirlin._sums.lags import LaggedPairs, lagged_pairs
from jdirlin._sums.sample import Sample

_FEWEST = 8  # Independent rows that a series is worth
_NARROWER = 0.8  # Than the rule of thumb, as most chosen bandwidths are
_ROUNDS = 3
_WIDEST_GAP = 10  # A series is at least this many times the gap.


def _inflation(pairs: LaggedPairs, dimension: int) -> Scalar:
    """The factor by which the variance falls faster with the bandwidth than for independent rows.

    Only that slope moves the best bandwidth. Much of a series' variance is in slow drifts, which
    no smoothing removes.
    """
    slopes = xp.exp(-pairs.distances) * (1 - 2 * pairs.distances / dimension)
    return 1 + xp.maximum(pairs.total_excess(slopes), 0) / (1 - pairs.chance(slopes))


def _gap(sample: Sample, rows: Scalar) -> Gap:
    ranks, weights = sample.ranks(), sample.weights
    by_rank = sample.sum(xp.sum_by(xp.maximum(ranks, 0), weights, sample.total_rows()))
    before = xp.pad(xp.cumsum(by_rank), (1, 0))
    rows = xp.minimum(rows, xp.sum(by_rank > 0, dtype=np.int32) // _WIDEST_GAP)
    low, high = (xp.clip(end, 0, len(by_rank)) for end in (ranks - rows, ranks + rows + 1))
    return Gap(rows, before[high] - before[low])


def weigh_series(sample: Sample, mirrors: Sequence[Mirror]) -> tuple[Scalar, Gap]:
    """The number of independent rows that call for the same bandwidth; and each row's kin.

    The size and the width at which it is measured depend on each other, so that a series is worth
    no more for being sampled more often.
    """
    rows, dimension = sample.size(), total_dimension(sample.factors)
    guess = ProductKernel(sample.factors, tuple(_NARROWER * xp.exp(rule_of_thumb(sample))))
    pairs = lagged_pairs(sample, guess.normal_widths(), mirrors)

    def at_width_for(size: Scalar) -> LaggedPairs:
        return pairs.widened((rows / size) ** (1 / (dimension + 4)))

    def next_size(size: Scalar) -> Scalar:
        worth = rows / _inflation(at_width_for(size), dimension)
        return xp.maximum(worth, xp.minimum(rows, _FEWEST))

    size = loops.repeat(next_size, rows, _ROUNDS)
    memory = xp.where(at_width_for(size).remembered(), pairs.lags, 0).max()
    return size, _gap(sample, memory)
