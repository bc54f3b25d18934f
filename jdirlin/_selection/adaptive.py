"""A scale for each row: narrow kernels where the rows crowd, and wide ones where they are few.

Each row gets the radius at which a neighbourhood holds as much weight as a fixed one does on
average. Unlike a pilot density, a radius keeps growing in empty space. The scale is a power of
it, which suits the squared error; or, far from other rows, enough to reach a few of them.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jdirlin._base import loops, xp
from jdirlin._base.types import Array, PerFactor, PerRow, Scalar
from jdirlin._estimate.density import weight_near
from jdirlin._estimate.estimate import with_images
from jdirlin._estimate.kernel import ProductKernel
from jdirlin._factors.factor import total_dimension
from jdirlin._factors.mirrors import Mirror
from jdirlin._selection.subsample import subsample
from jdirlin._sums.sample import Sample

_NEIGHBOURHOOD = 2.2  # In fixed bandwidths, in up to two dimensions
_POWER = 0.6
_VOLUME = 1.17  # Of the kernel on a row of radius 1, over the fixed one's
_FEW = 4  # Rows' worth of weight under a lone row's kernel, with its own
_STEEPEST = 0.7  # The most that this may make of a radius
_FINEST, _RUNGS = 1 / 8, 20  # The radii that are tried, each twice the last
_PAIRS, _NEIGHBOURS_SEEN = 2**30, (1024, 8192)  # For each radius; and the range of the subsample


def _radii(weight_within: Callable[[Scalar], PerRow], wanted: Array) -> Array:
    """For each wanted log weight, where each row's rises to it, between the rungs of a ladder."""

    def climb(state: tuple[Array, PerRow], radius: Scalar) -> tuple[Array, PerRow]:
        rungs, below = state

        def work() -> tuple[Array, PerRow]:
            above = weight_within(radius)
            rise = xp.maximum(above - below, np.finfo(below.dtype).eps)
            return rungs + xp.clip((wanted[:, None] - below[None]) / rise[None], 0, 1), above

        return loops.if_needed(below.min() < wanted.max(), work, lambda: state)

    radii = (_FINEST * 2.0 ** np.arange(_RUNGS)).astype(wanted.dtype)
    first = weight_within(radii[0])
    rungs = xp.stack([xp.zeros_like(first)] * len(wanted))
    return _FINEST * 2 ** loops.fold(climb, (rungs, first), radii[1:])[0]


def choose_scales(
    sample: Sample, widths: PerFactor, mirrors: Sequence[Mirror], floor: PerFactor
) -> PerRow:
    """For every row of a prepared sample, weightless or not."""
    d = total_dimension(sample.factors)
    seen = subsample(sample, int(np.clip(_PAIRS // sample.total_rows(), *_NEIGHBOURS_SEEN)))
    # Distances grow as the root of the dimension, and a subsample needs a wider view.
    reach = (
        _NEIGHBOURHOOD * math.sqrt(max(d / 2, 1)) * (sample.size() / seen.size()) ** (1 / (d + 4))
    )
    normal = ProductKernel(sample.factors, tuple(widths)).normal_widths()
    factors = tuple(factor.with_default_kernel() for factor in sample.factors)
    rows = with_images(seen, mirrors).rows()

    def weight_within(radius: Scalar) -> PerRow:
        kernel = ProductKernel(factors, tuple(radius * reach * width for width in normal))
        sums = weight_near(kernel, sample.points, rows)
        return xp.log(sums + np.finfo(sums.dtype).tiny ** 0.5)

    usual = sample.mean(xp.exp(weight_within(xp.ones_like(reach))))
    few = xp.minimum(_FEW / seen.size(), usual)
    radii, to_few = _radii(weight_within, xp.log(xp.stack([usual, few])))
    to_few = to_few * reach * (seen.size() / sample.size()) ** (1 / d)
    scales = xp.maximum(
        _VOLUME ** (1 / max(d, 2)) * radii**_POWER, xp.minimum(to_few, _STEEPEST * radii)
    )
    return xp.maximum(scales, (floor / widths).max())
