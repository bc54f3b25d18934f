"""Finds the values that hold more rows than the density around them accounts for.

A *pile* is one such value: a default depth, midnight, the position (0, 0). *Heaps* are a lattice
of them, left where some of the rows were rounded more coarsely than the rest.
"""

from typing import NamedTuple

import numpy as np

from jdirlin._base import loops, xp
from jdirlin._base.types import Array, Flag, Matrix, PerRow, Scalar
from jdirlin._selection.rounding import Levels, squared_chords

# A count is tall if it is over this many times another, and more by this many standard deviations.
_HEIGHT, _DEVIATIONS = 1.5, 4
_FEWEST_ON_LATTICE = 8  # Rows in a pile, where ties are natural
# Data with fewer distinct values are categories, unless this many of those occur just once.
_FEWEST_DISTINCT, _FEWEST_SINGLE = 12, 5
_FEWEST_HEAPS = 4
_MOST_HEAPED = 0.6  # With a greater share of the rows, the heaps' step is the data's.
_NEAR_LATTICE, _ON_LATTICE = 0.1, 0.002  # In steps: for a tall level, and for any
_CANDIDATES = 256  # The commonest points on a sphere, which are compared with their neighbours
_HEIGHT_ON_SPHERE = 4  # Only two neighbours are seen, and both may lie down a slope.
_NO_ROW = np.uint32(2**32 - 1)  # The fingerprint of weightless rows


class Excess(NamedTuple):
    """For each row or level, the shares of the rows at its value that are unaccounted for."""

    piled: PerRow
    heaped: PerRow


class Steps(NamedTuple):
    """0 for no lattice."""

    rounding: Scalar
    heaping: Scalar


def fingerprints(points: Matrix) -> PerRow:
    """An integer for each row, the same for rows that are."""
    values = xp.stop_gradient(points)
    bits = xp.where(values == 0, 0, values).ravel().view(np.uint32).reshape(len(values), -1)
    factors = np.random.default_rng(0).integers(2**32, size=(1, bits.shape[1]), dtype=np.uint32) | 1
    return xp.sum((bits ^ (bits >> 15)) * factors, axis=1, dtype=np.uint32)


def look_up(points: Matrix, surveyed: Matrix, weights: PerRow, excess: Excess) -> Excess:
    """For any points, from the excess of the surveyed rows."""
    known = xp.where(weights > 0, fingerprints(surveyed), _NO_ROW)
    order, prints = xp.argsort(known), fingerprints(points)
    row = order[xp.minimum(xp.searchsorted(known[order], prints), len(order) - 1)]
    return Excess(*(xp.where(known[row] == prints, share[row], 0) for share in excess))


def _bar(usual: Array) -> Array:
    """The count that is tall beside the usual one."""
    usual = xp.maximum(usual, 1)
    return _HEIGHT * usual + _DEVIATIONS * xp.sqrt(usual)


def _share_beyond(usual: Array, count: Array) -> Array:
    """A neighbour is one only by having a row, so that row says nothing of the usual count."""
    return 1 - xp.maximum(usual - 1, 0) / count


def _is_many_valued(counts: PerRow) -> Flag:
    singles = xp.sum((counts > 0) & (counts < 1.5))
    return (xp.sum(counts > 0) >= _FEWEST_DISTINCT) | (singles >= _FEWEST_SINGLE)


def _tall(levels: Levels) -> PerRow:
    """Beside the trend on each side, which a sharp mode is not, and beside half its neighbours."""
    counts, tall = levels.counts, _is_many_valued(levels.counts)
    for side in (-1, 1):
        near, far = levels.neighbour(side), levels.neighbour(2 * side)
        tall &= counts > _bar(near * xp.maximum(near / xp.maximum(far, 1), 1))
    return tall & (xp.sum(counts[None] > _bar(levels.neighbours()), axis=0) >= 4)


def _heaps(levels: Levels, tall: PerRow) -> tuple[Scalar, PerRow]:
    """The step of the tall levels' lattice, and the rows too many on each level of it."""
    values, counts, _ = levels
    tall_counts = xp.where(tall, counts, 0)
    step = levels._replace(counts=tall_counts).step()
    turns = (values - values[xp.argmax(tall_counts)]) / xp.where(step > 0, step, 1)
    is_heap = xp.abs(turns - xp.round(turns)) < xp.where(tall, _NEAR_LATTICE, _ON_LATTICE)
    is_found = (step > 0) & (xp.sum(is_heap & tall) >= _FEWEST_HEAPS)
    finer = [  # A neighbour that is a whole step away is a heap too.
        xp.where(xp.abs(xp.roll(turns, -side) - turns) < 0.75, levels.neighbour(side), 0)
        for side in (-1, 1)
    ]
    excess = xp.maximum(counts - (finer[0] + finer[1]) / 2, 0)
    return xp.where(is_found, step, 0), xp.where(is_found & is_heap, excess, 0)


def _usual_count(levels: Levels, step: PerRow) -> PerRow:
    """The more of the rows in the steps on either side of each level, or on the adjacent levels."""
    values = xp.where(levels.counts > 0, levels.values, np.inf)
    edges = values[None] + np.array([[-1.5], [-0.5], [0.5], [1.5]], values.dtype) * step[None]
    below = xp.pad(xp.cumsum(levels.counts), (1, 0))[xp.searchsorted(values, edges)]
    sides = [below[1] - below[0], below[3] - below[2], levels.neighbour(-1), levels.neighbour(1)]
    return xp.stack(sides).max(axis=0)


def _fewest_in_pile(step: Scalar) -> Scalar:
    return xp.where(step > 0, _FEWEST_ON_LATTICE, xp.zeros_like(step))


def excess_in_column(levels: Levels) -> tuple[Steps, Excess]:
    """The excess is for each level."""
    counts, tall = levels.counts, _tall(levels)
    zero, zeros = xp.zeros((), counts.dtype), xp.zeros_like(counts)
    coarse, heaped = loops.if_needed(
        xp.sum(tall) >= _FEWEST_HEAPS, lambda: _heaps(levels, tall), lambda: (zero, zeros)
    )
    beside = (levels.neighbour(-1) + levels.neighbour(1)) / 2
    fine = levels._replace(counts=xp.where(tall & (heaped == 0), beside, counts - heaped)).step()
    is_rounding = heaped.sum() > _MOST_HEAPED * counts.sum()
    steps = xp.choose(is_rounding, Steps(coarse, zero), Steps(fine, coarse))
    heaped, rows = xp.where(is_rounding, 0, heaped), xp.maximum(counts, 1)

    def piled() -> PerRow:
        usual = _usual_count(levels, xp.where(heaped > 0, steps.heaping, steps.rounding))
        is_pile = tall & (counts > _bar(usual)) & (counts >= _fewest_in_pile(steps.rounding))
        return xp.where(is_pile, _share_beyond(usual, rows), 0)

    return steps, Excess(loops.if_needed(tall.any(), piled, lambda: zeros), heaped / rows)


def excess_on_sphere(x: Matrix, repeats: PerRow, step: Scalar) -> Excess:
    """For each row. Heaps count as piles here."""
    prints, zeros = xp.where(repeats > 0, fingerprints(x), _NO_ROW), xp.zeros_like(repeats)
    numbers, order = xp.arange(len(x), dtype=np.int32), xp.argsort(prints)
    is_new = xp.pad(prints[order][1:] != prints[order][:-1], (1, 0), constant_values=True)
    first = xp.sum_by(order, order[xp.cummax(xp.where(is_new, numbers, 0))], len(x))
    counts = xp.sum_by(first, repeats, len(x))  # On the first row at each point

    def piled() -> PerRow:
        # Long vectors are seen along three fixed directions.
        axes = (
            np.eye(3) if x.shape[1] == 3 else np.random.default_rng(0).normal(size=(x.shape[1], 3))
        )
        seen = xp.stop_gradient(x) @ axes.astype(x.dtype)
        common = xp.largest(counts, min(_CANDIDATES, len(x)))
        is_other = (counts[None] > 0) & (numbers[None] != common[:, None])
        distances = xp.where(is_other, squared_chords(seen[common], seen), np.inf)
        nearest = xp.argmin(distances, axis=1).astype(np.int32)
        second = xp.argmin(xp.where(numbers[None] == nearest[:, None], np.inf, distances), axis=1)
        usual, own = xp.maximum(counts[nearest], counts[second]), counts[common]
        least = xp.maximum(
            xp.maximum(_bar(usual), _HEIGHT_ON_SPHERE * usual), _fewest_in_pile(step)
        )
        is_pile = (own >= least) & _is_many_valued(counts)
        shares = xp.where(is_pile, _share_beyond(usual, xp.maximum(own, 1)), 0)
        return xp.sum_by(common, shares, len(x))[first]

    needed = counts.max() > _bar(xp.ones_like(step))
    return Excess(loops.if_needed(needed, piled, lambda: zeros), zeros)
