"""The estimate to a stated tolerance: spread on a grid, smooth by FFT, and interpolate."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jdirlin._base import loops, xp
from jdirlin._base.inputs import require_tolerance
from jdirlin._base.staging import staged
from jdirlin._base.types import Array, Coordinates, Flag, PerRow, Scalar
from jdirlin._estimate.density import density
from jdirlin._estimate.estimate import Estimate
from jdirlin._factors.factor import Factor, Factors, lines_of
from jdirlin._special.interpolation import Axis, interpolate, spread

_GRID_COST, _POINT_COST = 2**24, 500  # Of the FFT, and of each point, in pairs of the exact sum
# The polynomials' order, for tolerances down to each of these
_ORDERS = {1e-2: 4, 1e-4: 6, 1e-7: 8, 0.0: 12}


class _Layout(NamedTuple):
    """One factor along a periodic axis of the grid. Positions are in steps."""

    data: PerRow
    at: PerRow
    far: PerRow  # Queries beyond the reach of every kernel
    kernel: Array  # At each lag
    too_coarse: Flag


class _Accuracy(NamedTuple):
    size: int  # Nodes on each axis
    tolerance: float

    @property
    def order(self) -> int:
        return next(order for least, order in _ORDERS.items() if self.tolerance >= least)

    @property
    def widest_spacing(self) -> float:
        """In bandwidths, from Lagrange's remainder and the largest derivative of a Gaussian."""
        odd = math.prod(range(1, self.order, 2))
        error = (odd / 2 ** (self.order // 2)) ** 2 / math.factorial(self.order) * odd
        # Four interpolations, and a factor 2 for the overlap of neighbouring kernels.
        return (self.tolerance / (8 * error)) ** (1 / self.order)

    @property
    def reach(self) -> float:
        """In bandwidths, with one to spare."""
        return math.sqrt(-2 * math.log(self.tolerance)) + 1

    def lags(self, dtype: np.dtype) -> np.ndarray:
        return np.fft.fftfreq(self.size, 1 / self.size).astype(dtype)


def has_grid(factors: Factors) -> bool:
    are_flat = all(factor.dimension == 1 for factor in factors)
    return are_flat and len(lines_of(factors)) <= 1 and len(factors) <= 2


def require_grid(factors: Factors, tolerance: float) -> None:
    require_tolerance(tolerance)
    if not has_grid(factors):
        raise ValueError(
            "tolerance needs q = 1 and at most one linear variable, or the torus; leave it out"
        )


def _grid_size(pairs: int, axes: int) -> int:
    """Shapes are static, so this goes by what the exact sum would cost."""
    if axes == 1:
        return 2**17
    return 2048 if pairs > 2**32 else 1024 if pairs > 2**27 else 512


def _around_circle(data: PerRow, at: PerRow, h: Scalar, accuracy: _Accuracy) -> _Layout:
    spacing = 2 * np.pi / accuracy.size
    kernel = xp.exp(-2 * (np.sin(accuracy.lags(h.dtype) * (spacing / 2)) / h) ** 2)
    narrowness = xp.sqrt(h**-2 + 0.5)  # Even a wide kernel varies on the scale of the circle.
    too_coarse = spacing * narrowness > accuracy.widest_spacing
    return _Layout(data / spacing, at / spacing, np.zeros((), bool), kernel, too_coarse)


def _close_gaps(data: PerRow, at: PerRow, reach: Scalar) -> tuple[PerRow, PerRow, PerRow]:
    """Shorten every gap in the data that no kernel spans, so that outliers cost few nodes."""
    ordered = xp.sort(xp.stop_gradient(data))
    opens = xp.diff(ordered, prepend=ordered[0]) > 2 * reach
    # Positions count from the start of each run, which keeps their digits after a huge gap.
    start = xp.cummax(xp.where(opens, ordered, ordered[0]))
    lengths = xp.where(opens, xp.roll(ordered - start, 1) + 2 * reach, 0)
    offset, borders = xp.cumsum(lengths), (ordered[1:] + ordered[:-1]) / 2

    def moved(z: PerRow) -> tuple[PerRow, PerRow]:
        nearest = xp.searchsorted(borders, xp.stop_gradient(z))
        return z - start[nearest] + offset[nearest], xp.abs(z - ordered[nearest]) > reach

    return moved(data)[0], *moved(at)


def _along_line(data: PerRow, at: PerRow, g: Scalar, accuracy: _Accuracy) -> _Layout:
    reach, widest = (xp.stop_gradient(g) * a for a in (accuracy.reach, accuracy.widest_spacing))
    low, high = xp.stop_gradient((data.min(), data.max()))
    data, at, far = loops.if_needed(
        high - low + 2 * reach > accuracy.size * widest,
        functools.partial(_close_gaps, data, at, reach),
        lambda: (data - low, at - low, (at < low - reach) | (at > high + reach)),
    )
    spacing = (xp.stop_gradient(data.max()) + 2 * reach) / accuracy.size
    kernel = xp.exp(-((accuracy.lags(g.dtype) * xp.quotient(spacing, g)) ** 2) / 2)
    return _Layout(data / spacing, xp.where(far, 0, at) / spacing, far, kernel, spacing > widest)


def _lay_out(factor: Factor, data: Array, at: Array, width: Scalar, accuracy: _Accuracy) -> _Layout:
    lay_out = _along_line if factor.has_unit else _around_circle
    return lay_out(factor.coordinate(data), factor.coordinate(at), width, accuracy)


def _smooth(layouts: list[_Layout], weights: PerRow, accuracy: _Accuracy) -> PerRow:
    """The sum of the kernels, without their constant, at each query."""
    fft, axes = xp.module_for(weights).fft, [Axis(accuracy.size, periodic=True)] * len(layouts)
    grid = spread([layout.data for layout in layouts], weights, axes, accuracy.order)
    responses = [fft.fft(layout.kernel).real for layout in layouts]
    response = functools.reduce(xp.outer, responses)[..., : accuracy.size // 2 + 1]
    spectrum = fft.rfftn(grid)
    smooth = fft.irfftn(spectrum * response.astype(spectrum.dtype))
    sums = interpolate(smooth, [layout.at for layout in layouts], axes, accuracy.order)
    far = functools.reduce(xp.logical_or, [layout.far for layout in layouts])
    return xp.where((sums < 0) | (far & ~xp.isnan(sums)), 0, sums)


def _without_far_padding(estimate: Estimate) -> tuple[Coordinates, PerRow]:
    """Weightless rows must not stretch the grid, so those beyond the rest have no slope either."""
    kernels = estimate.kernels()
    points, weights = list(kernels.points), xp.asarray(kernels.weights)
    sample = estimate.sample.replace(weights=weights)
    for place in lines_of(estimate.factors):
        z = points[place]
        low, high = sample.span(z[:, 0])
        is_beyond = (z < low) | (z > high)
        points[place], weights = xp.where(is_beyond, low, z), xp.where(is_beyond[:, 0], 0, weights)
    return tuple(points), weights


@staged("tolerance")
def gridded_density(at: Coordinates, estimate: Estimate, tolerance: float) -> PerRow:
    """By the exact sum where that is quicker, or where the grid cannot meet the tolerance."""
    queries, rows = len(at[0]), len(estimate.sample.weights)
    if estimate.is_scaled or queries * rows <= _GRID_COST + _POINT_COST * (queries + rows):
        return density(at, estimate)
    # Each device chooses the route for its own rows.
    own = estimate._replace(sample=estimate.sample.replace(axis_name=None))
    points, weights = _without_far_padding(own)
    accuracy = _Accuracy(_grid_size(queries * rows, len(at)), tolerance)
    parts = zip(own.factors, points, at, own.widths, strict=True)
    layouts = [_lay_out(*part, accuracy) for part in parts]

    def on_grid() -> PerRow:
        sums = _smooth(layouts, weights, accuracy)
        return own.confine(sums * xp.exp(own.kernel().log_normaliser()), at)

    too_coarse = xp.stack([layout.too_coarse for layout in layouts]).any()
    return estimate.sample.sum(loops.if_needed(too_coarse, lambda: density(at, own), on_grid))
