"""How long a series remembers: how much the kernels of rows overlap, by the lag between them.

An estimate's variance, summed over the whole space, is that for independent rows plus the
overlaps of all pairs beyond what chance gives. A few thousand pairs at each of a few dozen lags
measure that in a time that does not grow with the series.
"""

import functools
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jdirlin._base import loops, xp
from jdirlin._base.types import Array, PerFactor, PerRow, Scalar, Widths
from jdirlin._factors.mirrors import Mirror
from jdirlin._sums.sample import Sample

PerLag = Annotated[Array, "lags"]
PerPair = Annotated[Array, "lags+far anchors"]

_ANCHORS, _LAGS = 4096, 32
_FAR = np.linspace(0.057, 0.483, 12)  # Shares of the series; rows so far apart meet by chance.
_FARTHEST = 1e6  # In widths; the square must fit.


class LaggedPairs(NamedTuple):
    lags: PerLag  # Rising, by steps of 1 at first
    spans: PerLag  # The number of lags for which each stands
    parts: Annotated[Array, "lags+far factors anchors"]  # Each factor's, of the distances
    masses: PerPair  # The product of the two weights, over the sum of the anchors' squared weights

    @property
    def distances(self) -> PerPair:
        """Such that two normal kernels overlap by ``exp(-distance)``."""
        return self.parts.sum(axis=1)

    def far(self) -> "LaggedPairs":
        """Those alone that overlap by chance."""
        return self._replace(parts=self.parts[-len(_FAR) :], masses=self.masses[-len(_FAR) :])

    def chance(self, overlaps: PerPair) -> Scalar:
        far = self.far().masses
        return xp.sum(far * overlaps[-len(far) :]) / far.sum()

    def excess(self, overlaps: PerPair) -> PerLag:
        """What each lag adds to the variance, in that of a kernel with itself."""
        beyond_chance = overlaps[:_LAGS] - self.chance(overlaps)
        return 2 * self.spans * xp.sum(self.masses[:_LAGS] * beyond_chance, axis=1)

    def remembered(self) -> PerLag:
        """The lags before the first at which kernels overlap no more than by chance."""
        forgotten = self.excess(xp.exp(-self.distances)) <= 0
        return xp.cumsum(forgotten.astype(np.int32)) == 0

    def total_excess(self, overlaps: PerPair) -> Scalar:
        return xp.sum(xp.where(self.remembered(), self.excess(overlaps), 0))

    def widened(self, times: PerFactor) -> "LaggedPairs":
        """For kernels so many times as wide."""
        return self._replace(parts=self.parts / times[None, :, None] ** 2)


def _lags(longest: Scalar, dtype: np.dtype) -> tuple[PerLag, PerLag]:
    steps = np.arange(_LAGS, dtype=np.int32)
    geometric = longest.astype(np.float32) ** np.linspace(0, 1, _LAGS, dtype=np.float32)
    lags = xp.minimum(xp.maximum(xp.round(geometric).astype(np.int32), steps + 1), longest)
    around = xp.concatenate([xp.zeros(1, np.int32), lags, lags[-1:]])
    return lags, (around[2:] - around[:-2]).astype(dtype) / 2


def lagged_pairs(
    sample: Sample, widths: Widths, mirrors: Sequence[Mirror], stretches: int
) -> LaggedPairs:
    """The longest lag cuts the series into so many ``stretches``.

    Rows of weight 0 take no time. The devices' rows follow one another.
    """
    points, weights = sample.gather((sample.points, sample.weights))
    counted = (weights > 0).astype(np.int32)
    ranks, count = xp.cumsum(counted) - 1, counted.sum(dtype=np.int32)
    numbers = xp.arange(len(weights), dtype=np.int32)
    row_of = xp.sum_by(xp.maximum(ranks, 0), numbers * counted, len(weights))

    slots, used = numbers[:_ANCHORS], xp.minimum(count, _ANCHORS)
    anchors = slots * (count // used) + slots * (count % used) // used
    rows = row_of[anchors % count]
    first, own = loops.item(points, rows), xp.where(slots < used, weights[rows], 0)

    def at_lag(lag: Scalar) -> tuple[Array, PerRow]:
        others, squares = row_of[(anchors + lag) % count], []
        for part, anchor, width, mirror in zip(points, first, widths, mirrors, strict=True):
            offsets = [(image.points - part[others]) / width for image in mirror.images(anchor)]
            each = [xp.sum(xp.clip(a, -_FARTHEST, _FARTHEST) ** 2, axis=1) for a in offsets]
            squares.append(functools.reduce(xp.minimum, each))
        return xp.stack(squares) / 4, own * weights[others] / xp.sum(own**2)

    lags, spans = _lags(xp.maximum(count // stretches, 1), weights.dtype)
    far = xp.maximum((count.astype(np.float32) * _FAR.astype(np.float32)).astype(np.int32), 1)
    parts, masses = loops.each(at_lag, xp.concatenate([lags, far]))
    # The far lags go around the end of the series; the others stop at it.
    is_pair = anchors[None] + xp.pad(lags, (0, len(far)))[:, None] < count
    return LaggedPairs(lags, spans, parts, xp.where(is_pair, masses, 0))
