"""Checks a chosen bandwidth against the rows, and keeps what a user should be told of both.

The survey mends the faults that it can name. These checks look at the result, whatever caused it,
and change nothing: the same rows may be right for one user and a fault for another. They run on the
host alone, so they add nothing to a compiled program.
"""

from collections.abc import Sequence
from typing import Literal, TypedDict

import numpy as np

from jdirlin._base.types import PerFactor
from jdirlin._factors.factor import lines_of, spheres_of
from jdirlin._factors.mirrors import Antipodes, Mirror
from jdirlin._selection.order import in_few_coordinates, order_of, serial_correlation
from jdirlin._selection.preparation import Prepared, widths_per_deviation
from jdirlin._selection.result import Selection
from jdirlin._selection.search import NEARLY_UNIFORM_H, guess
from jdirlin._selection.subsample import subsample
from jdirlin._sums.sample import Sample

Doubt = Literal["spots", "lattice", "dependent", "sorted"]

_PROBES, _NEIGHBOURS = 96, 4096  # Rows whose neighbours are counted, and rows among which
_OCTAVES = 9  # The range of the radii, on either side of the bandwidth
_BLUR = 0.6  # In steps: normal noise that leaves a ripple of under 0.2%
# Companions count if they are no chance, this share of the neighbours, and this many.
_DEVIATIONS, _SHARE, _FEWEST_COMPANIONS = 4, 0.12, 0.7
_GROWTH = 1.25  # Of the companions with each doubling of the radius, inside a spot
# Few or large groups are clusters, which nobody would take for repeated observations; unless the
# space around them is empty for so many doublings of their radius.
_FEWEST_SPOTS, _LARGEST_SPOT, _EMPTY_OCTAVES = 8, 50, 5
_COLLAPSED = 3  # The rule of thumb over a bandwidth that has sunk to the lattice
_DISCOUNTED = 10  # The rows over the effective size of a series that has lost nearly all of them
_BOX = 4  # In bandwidths: about the size of a kernel in a picture
_FEWEST_DOTS, _BOXED_ROWS = 20, 2**16


class Findings(TypedDict):
    """In plain values, since a pickle stores it. Its keys are a stored format."""

    doubts: tuple[Doubt, ...]
    spot_size: float | None  # The usual number of rows in a spot
    correlation: float | None  # Of neighbouring rows, if they seem dependent
    isolated: bool  # Whether most of a picture would be dots around single rows
    weighted: bool  # Whether unequal weights set the sample size
    pile_rows: tuple[int | None, ...]  # For each factor, a row of the data in its largest pile


def _in_bandwidths(sample: Sample, widths: PerFactor, places: Sequence[int]) -> np.ndarray:
    return np.concatenate([sample.points[i] / np.float64(widths[i]) for i in places], axis=1)


def _neighbours_by_radius(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For some rows, the others' weight within radii that double, over the row's own."""
    probes = np.searchsorted(np.cumsum(weights), (np.arange(_PROBES) + 0.5) / _PROBES)
    rungs, counts = 2 * _OCTAVES + 2, []
    for probe in np.unique(probes):
        offsets = points - points[probe]
        squares = np.einsum("ij,ij->i", offsets, offsets) + 4.0**-_OCTAVES / 2
        octaves = np.minimum((np.frexp(squares)[1] + 1) // 2 + _OCTAVES, rungs - 1)
        counts.append(np.bincount(octaves, weights, rungs) / weights[probe])
    return np.cumsum(counts, axis=1)[:, :-1] - 1


def _spot_size(sample: Sample, widths: PerFactor, steps: PerFactor) -> float | None:
    """The usual number of rows in a spot, if most rows lie in one of many small, tight groups.

    Among evenly spread rows, a radius four times as long holds at least four times as many. So
    what the shorter one holds beyond that share are a row's companions.
    """
    seen, rng = subsample(sample, _NEIGHBOURS), np.random.default_rng(0)
    blurred = tuple(  # Or the lattice of rounded values would pose as spots.
        part + _BLUR * step * rng.normal(size=part.shape) if step else part
        for part, step in zip(seen.points, steps, strict=True)
    )
    points = _in_bandwidths(seen.replace(points=blurred), widths, range(len(widths)))
    counts = _neighbours_by_radius(in_few_coordinates(points), np.asarray(seen.weights, float))
    each = (4 * counts[:, :-2] - counts[:, 2:]) / 3
    companions, near = each.mean(axis=0), counts.mean(axis=0)
    error = each.std(axis=0) / len(each) ** 0.5
    is_plain = companions > np.maximum(_DEVIATIONS * error, _SHARE * near[:-2])
    is_plain &= companions > _FEWEST_COMPANIONS
    # The radius that holds a whole spot is the first at which the companions stop growing.
    is_whole = np.append(companions[1:] < _GROWTH * companions[:-1], False)
    if not np.any(is_plain & is_whole):
        return None
    rung = np.argmax(is_plain & is_whole)
    size = (companions[rung] + 1) * len(sample.weights) / len(points)
    is_apart = near[min(rung + _EMPTY_OCTAVES, len(near) - 1)] < 2 * near[rung]
    is_suspect = _FEWEST_SPOTS * size <= len(sample.weights) and (size < _LARGEST_SPOT or is_apart)
    return float(size) if is_suspect else None


def _is_mostly_dots(sample: Sample, widths: PerFactor) -> bool:
    """Whether most of the area that the kernels cover in a picture is that of lone rows."""
    places, dimension = [], 0
    for place in (*spheres_of(sample.factors), *lines_of(sample.factors)):
        dimension += sample.factors[place].dimension
        if dimension <= 2:  # A picture shows the first two dimensions.
            places.append(place)
    if not places:
        return False
    in_boxes = np.clip(_in_bandwidths(sample, widths, places) / _BOX, -(2.0**62), 2.0**62)
    corners = np.floor(in_boxes).astype(np.int64)
    boxes = corners @ np.random.default_rng(0).integers(2**62, size=corners.shape[1])  # Hashed
    thinning = 1 + len(boxes) // _BOXED_ROWS  # By box and not by row, which would leave rows alone
    is_seen = (boxes >> 20) % thinning == 0
    rows = np.ones(len(boxes)) if sample.count is None else sample.weights * sample.count
    counts = np.bincount(np.unique(boxes[is_seen], return_inverse=True)[1], rows[is_seen])
    lone = np.count_nonzero(counts < 1.5)
    return bool(lone > len(counts) / 2 and lone * thinning > _FEWEST_DOTS)


def _pile_rows(given: Sample, prepared: Prepared) -> tuple[int | None, ...]:
    return tuple(
        int(np.argmax(np.all(points == pile[None], axis=1) & (given.weights > 0)))
        if share > 0
        else None
        for points, pile, share in zip(given.points, prepared.piles, prepared.piled, strict=True)
    )


def examine(
    given: Sample,
    prepared: Prepared,
    widths: PerFactor,
    mirrors: Sequence[Mirror],
    series_size: float | None,
) -> Findings:
    """``widths`` are in the units of the prepared sample.

    ``series_size`` is the effective size of rows that were taken for a series.
    """
    sample, rows = prepared.sample.without_weightless(), given.without_weightless()
    per_deviation = widths_per_deviation(given.factors, widths.dtype)
    widths = widths / per_deviation
    orders = [
        order_of(points, isinstance(mirror, Antipodes))
        for points, mirror in zip(rows.points, mirrors, strict=True)
        if given.count is None  # A frequency table has no order.
    ]
    correlation = serial_correlation(orders)
    steps = prepared.rounding / prepared.scale
    spot_size = None if series_size else _spot_size(sample, widths, steps)
    is_sunk = widths < steps
    if is_sunk.any():
        is_sunk &= _COLLAPSED * widths < np.exp(guess(sample)) / per_deviation
    is_discounted = series_size is not None and _DISCOUNTED * series_size < sample.size()
    is_flat = any(widths[place] > NEARLY_UNIFORM_H for place in spheres_of(sample.factors))
    checks: dict[Doubt, object] = {
        "spots": spot_size,
        "lattice": is_sunk.any(),
        "dependent": correlation and not series_size,
        "sorted": is_discounted and (is_flat or any(order.is_sorted for order in orders)),
    }
    return Findings(
        doubts=tuple(doubt for doubt, is_raised in checks.items() if is_raised),
        spot_size=spot_size,
        correlation=correlation,
        isolated=_is_mostly_dots(sample, widths),
        weighted=bool(given.count is None and np.ptp(rows.weights) > 0),
        pile_rows=_pile_rows(given, prepared),
    )


def with_findings(selection: Selection, findings: Findings) -> Selection:
    """Keep them beside a new selection's leaves, so that it has one structure however it was made.

    A function that was exported for a selection therefore takes any other.
    """
    object.__setattr__(selection, "_findings", findings)
    return selection


def findings_of(selection: Selection | None) -> Findings | None:
    """None if it was made under a transformation, or rebuilt from its leaves."""
    return getattr(selection, "_findings", None)
