"""Makes real data fit for automatic choices: in standard units, and without false ties."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jdirlin._base import xp
from jdirlin._base.records import Points
from jdirlin._base.staging import has_x64, is_traced, staged
from jdirlin._base.types import ArrayLike, Coordinates, Flag, PerFactor, Scalar, Widths
from jdirlin._base.wrappers import bare
from jdirlin._estimate.kernel import ProductKernel
from jdirlin._factors.factor import Factors, lines_of
from jdirlin._factors.shear import NO_SHEAR, Shear
from jdirlin._factors.space import Space
from jdirlin._factors.units import Units
from jdirlin._selection.subsample import subsample
from jdirlin._selection.survey import LEAST_RANGE, SURVEYED_ROWS, Survey, survey
from jdirlin._selection.untying import Piles, count_copies, merge_copies, untie_values
from jdirlin._sums.sample import Sample

_FARTHEST = 1e9  # In standard units; an outlier's square must fit in float32.
_OFFSET_ROWS = 1000  # Enough for a median that lies among the data
_FEWEST_OTHERS = 0.1  # Observations' worth of weight, beside the heaviest row


class Prepared(NamedTuple):
    sample: Sample  # In standard units
    centre: PerFactor
    scale: PerFactor
    rounding: PerFactor  # The steps, in radians and the user's units
    heaping: PerFactor
    piled: PerFactor  # Shares of the weight
    heaped: PerFactor
    untied: Scalar
    piles: Coordinates  # The point of each factor's largest, if it has any, in the user's units
    varies: PerFactor
    has_others: Flag  # Whether any weight to speak of lies off the heaviest row
    shear: Shear = NO_SHEAR  # In the user's units; the sample and scales are those of its ``u``.

    def least_widths(self) -> PerFactor:
        """In the user's units. A narrower kernel would draw the lattice of rounded values."""
        return self.rounding / 2 * widths_per_deviation(self.sample.factors, self.scale.dtype)

    def floor(self) -> PerFactor:
        """The same in standard units."""
        return xp.quotient(self.least_widths(), self.scale)

    def for_kernel(self, widths: Widths) -> tuple["Prepared", PerFactor]:
        """With the rows where the kernel of the user's widths is a product, and those widths."""
        factors = self.sample.factors
        widths = Units(tuple(self.scale)).measure(self.shear.undo_widths(factors, widths))
        sample = self.sample.replace(points=Shear.of(factors, widths).undo(self.sample.points))
        return self._replace(sample=sample), xp.stack(widths[: len(factors)])

    def has_spread(self) -> Flag:
        return self.varies.all() & self.has_others


def widths_per_deviation(factors: Factors, dtype: np.dtype) -> np.ndarray:
    """The width at which each kernel reaches as far as a default kernel of width 1.

    That is the one with the same variance. Heavy tails make the variance large without smoothing
    much, so the estimate's variance must be as low as the default kernel's too.
    """
    ratios = np.ones(len(factors), dtype)
    for place, factor in enumerate(factors):
        if not factor.has_default_kernel:
            deviation = math.sqrt(2 * factor.kernel_moments().bias / factor.dimension)
            (normal,) = ProductKernel((factor,), (np.ones(()),)).normal_widths()
            ratios[place] = 1 / min(deviation, float(normal))
    return ratios


def _standardise(sample: Sample, surveys: Sequence[Survey]) -> Sample:
    points = list(sample.points)
    for place in lines_of(sample.factors):
        standard = xp.quotient(points[place] - surveys[place].centre, surveys[place].scale)
        points[place] = xp.clip(standard, -_FARTHEST, _FARTHEST)
    return sample.replace(points=tuple(points))


@staged("piles")
def prepare_unchecked(sample: Sample, steps: Sequence[Scalar | None], piles: Piles) -> Prepared:
    surveyed = subsample(sample, SURVEYED_ROWS)
    surveys = survey(surveyed)
    found = zip(surveys, steps, strict=True)
    rounding = xp.stack([each.steps.rounding if given is None else given for each, given in found])
    untied = untie_values(sample, surveyed, surveys, piles)
    if sample.count is None and piles != "keep":
        # Equal rows are natural if every variable is rounded; otherwise they are copies.
        untied = merge_copies(untied, (count_copies(surveyed) > 0) & xp.any(rounding == 0))
    return Prepared(
        sample=_standardise(untied.sample, surveys),
        centre=xp.stack([each.centre for each in surveys]),
        scale=xp.stack([each.scale for each in surveys]),
        rounding=rounding,
        heaping=xp.stack([each.steps.heaping for each in surveys]),
        piled=untied.piled,
        heaped=untied.heaped,
        untied=untied.total,
        piles=tuple(
            points[each.largest_pile()]
            for points, each in zip(surveyed.points, surveys, strict=True)
        ),
        varies=xp.stack([each.varies for each in surveys]),
        has_others=(1 - sample.max(sample.weights.max())) * sample.size() >= _FEWEST_OTHERS,
    )


def prepare(
    space: Space, sample: Sample, steps: Sequence[Scalar | None], piles: Piles = "trim"
) -> Prepared:
    """``steps`` has the rounding that the user gave for each factor, or None to find it."""
    prepared = prepare_unchecked(sample, steps, piles)
    if is_traced(prepared.varies, prepared.has_others) or prepared.has_spread():
        return prepared
    varies, cause = np.asarray(prepared.varies), "one row has nearly all the weight, so data"
    if not varies.all():
        name = space.name(int(np.argmin(varies)))
        cause = f"{name} is constant, to rounding, over the rows of positive weight, so it"
    raise ValueError(f"{cause} has no spread to choose a width from; give a bandwidth yourself")


def _offset(z: np.ndarray, weights: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """A value among the data in each column; and whether the column is that, to rounding."""
    if weights is not None and not is_traced(weights) and np.shape(weights) == z.shape[:1]:
        z = z[np.asarray(weights) != 0] if np.any(weights) else z
    median = np.nan_to_num(np.median(z[:: 1 + len(z) // _OFFSET_ROWS], axis=0), posinf=0, neginf=0)
    rounding = np.finfo(z.dtype).eps * np.abs(median) if z.dtype.kind == "f" else 0
    return median, np.ptp(z, axis=0) <= LEAST_RANGE * rounding


def without_offset(
    data: Points, weights: ArrayLike | None, bounds: Sequence[ArrayLike | None]
) -> tuple[Points, Sequence[ArrayLike | None]]:
    """Take an offset off z and its bounds on the host, before float32 rounds the spread away."""
    if has_x64() or not isinstance(data, Points) or data.z is None:
        return data, bounds
    if isinstance(data.z, jax.Array) or is_traced(data.z, bounds):
        return data, bounds
    z, weights = np.asarray(bare("data.z", data.z)), bare("weights", weights)
    bounds = list(map(bare, ("lower", "upper"), bounds))
    if z.dtype.kind not in "fiu" or z.dtype.itemsize < 8 or not z.size or z.ndim == 0:
        return data, bounds
    offset, is_constant = _offset(z, weights)
    try:
        moved = [None if bound is None else np.asarray(bound, float) - offset for bound in bounds]
    except (TypeError, ValueError):  # Reading them will say what is wrong.
        return data, bounds
    # What rounding left of a constant would now pass for a spread.
    return data._replace(z=(z - offset) * ~is_constant), moved
