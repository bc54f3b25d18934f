"""A map of a density on the sphere."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.projections.polar import PolarAxes
from matplotlib.ticker import MaxNLocator

from jdirlin._base.records import Bandwidth, Points
from jdirlin._base.types import ArrayLike
from jdirlin._grids.grid import Grid, Window, find_window, tabulate, to_latlon
from jdirlin._grids.rows import Directions, KernelRows, Values, read_rows
from jdirlin._kde.kde import KDE
from jdirlin.plot._axes import (
    HALO,
    PLAIN,
    Inches,
    admit_smoothing,
    axes_for,
    closed,
    require_directions,
    require_values,
)
from jdirlin.plot._shading import PROBABILITIES, Mesh, read_probabilities, shade

_PROJECTIONS = ("rectilinear", "polar", "mollweide", "hammer")
_CAP_LATITUDE = 20  # Degrees; a ring that comes nearer the equator is too distorted as a cap.
_TALLEST_REGION = 100  # Degrees of latitude; a taller one is too distorted on ordinary axes.
_LEAST_ASPECT = 0.7  # A region's shorter side over its longer, so that no map is a strip


def _slice(
    line: Values, weights: np.ndarray, between: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """The weights given that ``z`` is in the range, and the range's probability."""
    try:
        low, high = map(float, between)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ValueError(f"between must be (low, high) with low < high; got {between!r}")
    weights = weights * line.masses(low, high) / line.whole_masses()
    if (share := weights.sum()) < 1e-9:
        raise ValueError(f"between={between!r} holds none of the estimate; choose another range")
    return weights / share, share


def _slice_title(between: tuple[float, float], share: float, label: str, unit: str | None) -> str:
    low, high = (f"{float(end):.6g}".replace("-", "\N{MINUS SIGN}") for end in between)
    span = f"{low} to {high}"
    if np.isinf(between).sum() == 1:
        span = f"under {high}" if np.isinf(between[0]) else f"over {low}"
    return f"{label} {span}{f' {unit}' if unit else ''} ({100 * share:.3g}%)"


def natural_projection(window: Window) -> str:
    if window.is_ring and (window.south > _CAP_LATITUDE or window.north < -_CAP_LATITUDE):
        return "polar"
    is_tall = window.north - window.south > _TALLEST_REGION
    return "mollweide" if window.is_ring or is_tall else "rectilinear"


def map_size(window: Window, projection: str) -> Inches:
    if projection != "rectilinear":
        return (3.6, 3.6) if projection == "polar" else (6.0, 3.0)
    south, north, west, east = window
    shape = (east - west) * np.cos(np.radians((south + north) / 2)) / (north - south)
    return 3.6 * np.clip(shape, _LEAST_ASPECT, 1 / _LEAST_ASPECT), 3.6


def _view(x: np.ndarray, weights: np.ndarray, window: Window, projection: str) -> Window:
    """The window that fills axes of this kind."""
    if projection == "rectilinear":
        south, north, west, east = window
        shrink = np.cos(np.radians((south + north) / 2))
        height, width = north - south, (east - west) * shrink
        up = max(_LEAST_ASPECT * width - height, 0) / 2
        out = min(max(_LEAST_ASPECT * height - width, 0) / shrink, 360 - (east - west)) / 2
        return Window(max(south - up, -90), min(north + up, 90), west - out, east + out)
    if projection == "polar":
        south, north = (window.south, 90) if window.north > -window.south else (-90, window.north)
        return Window(south, north, -180, 180)
    away = np.abs(to_latlon(x)[1])  # Cut at Greenwich only if clearly fewer rows lie there.
    is_pacific = weights @ (away > 150) > 1.5 * weights @ (away < 30) + 0.01
    return Window(-90, 90, 0, 360) if is_pacific else Window(-90, 90, -180, 180)


def _tabulate_view(
    directions: Directions,
    weights: np.ndarray,
    view: Window,
    projection: str,
    tail: float,
    needed: float,
) -> tuple[Grid, Window]:
    """The grid in the view, or in another if that holds less than the mass ``needed``."""
    rows = KernelRows(directions, None, weights)
    grid = tabulate(rows, tail, view)
    if grid.mass < needed:
        wider = directions._replace(h=np.maximum(directions.h, grid.wider_h or 0))
        view = _view(directions.x, weights, find_window(wider, weights, tail), projection)
        grid = tabulate(rows, tail, view)
    return grid, view


def _degrees(value: float, letters: str) -> str:
    value = round((value + 180) % 360 - 180, 8)
    return f"{abs(value):.10g}°" + ("" if value in (0, -180) else letters[int(value < 0)])


def _region_ticks(ax: Axes, view: Window) -> None:
    ax.set(xlim=(view.west, view.east), ylim=(view.south, view.north))
    ax.set_aspect(1 / np.cos(np.radians((view.south + view.north) / 2)))
    for axis, count in ((ax.xaxis, 4), (ax.yaxis, 6)):
        axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 3, 5, 10]))
    ax.xaxis.set_major_formatter(lambda value, _: _degrees(value, "EW"))
    ax.yaxis.set_major_formatter(lambda value, _: _degrees(value, "NS"))


def _cap_ticks(ax: PolarAxes, view: Window, sign: int) -> None:
    """``sign`` is that of the pole's latitude."""
    ax.set_theta_zero_location("S" if sign > 0 else "N")
    ax.set_theta_direction(1 if sign > 0 else -1)
    ax.set_thetagrids(range(0, 360, 45), [_degrees(t, "EW") for t in range(0, 360, 45)])
    ax.set_ylim(0, view.north - view.south)
    ax.yaxis.set_major_locator(MaxNLocator(4, prune="both"))
    ax.yaxis.set_major_formatter(lambda value, _: _degrees(sign * (90 - value), "NS"))


def _globe_ticks(ax: Axes, centre: float) -> None:
    meridians, parallels = range(-120, 121, 60), range(-60, 61, 30)
    ax.set_xticks(np.radians(meridians), [""] * len(meridians))
    ax.set_yticks(np.radians(parallels), [_degrees(t, "NS") for t in parallels])
    for meridian in meridians:  # Tick labels would lie on the equator, over the data.
        label = ax.text(np.radians(meridian), np.radians(-61), _degrees(meridian + centre, "EW"))
        label.set(ha="center", va="top", fontsize="x-small", path_effects=HALO)


def _frame(ax: Axes, view: Window, grid: Grid) -> Mesh:
    """Draw the graticule, and return the grid in the axes' coordinates."""
    (lat, lon), density = grid.nodes, grid.density
    if view.is_ring:
        lon, density = closed(lon, density, axis=1)
    ax.set_axisbelow(False)
    ax.grid(True, color="0.3", alpha=0.3, linewidth=0.5)
    ax.tick_params(labelsize="small")
    if ax.name == "rectilinear":
        _region_ticks(ax, view)
        return Mesh(lon, lat, density)
    if isinstance(ax, PolarAxes):
        sign = 1 if view.north == 90 else -1
        _cap_ticks(ax, view, sign)
        return Mesh(np.radians(lon), 90 - sign * lat, density)
    centre = view.west + 180
    _globe_ticks(ax, centre)
    return Mesh(np.radians(lon - centre), np.radians(lat), density)


def draw_map(
    rows: KernelRows,
    between: tuple[float, float] | None,
    ax: Axes | None,
    label: str,
    unit: str | None,
    earth: bool = True,
    probabilities: Sequence[float] = PROBABILITIES,
) -> Axes:
    directions = require_directions("sphere", rows, 3)
    shares, tail = read_probabilities(probabilities)
    window = find_window(directions, rows.weights, tail)  # Of all the rows, so that slices share it
    shown, share = rows.weights, 1.0
    if between is not None:
        shown, share = _slice(require_values("sphere", rows), rows.weights, between)
    name = getattr(ax, "name", None)
    projection = name if name in _PROJECTIONS else natural_projection(window)
    ax = axes_for(ax, projection, map_size(window, projection), 1.7)

    view = _view(directions.x, rows.weights, window, projection)
    needed = 1 - (1 - shares.max(initial=0.95)) / 2  # So that the outermost contour closes
    grid, view = _tabulate_view(directions, shown, view, projection, tail, needed)
    grid = grid.per_km2() if earth else grid
    mesh = _frame(ax, view, grid)
    left = 1.18 if projection == "polar" else 1.04
    shade(ax, grid, mesh, shares, "per km²" if earth else "per steradian", left)
    if between is not None:
        ax.set_title(_slice_title(between, share, label, unit), fontsize="medium", **PLAIN)
    admit_smoothing(ax, grid, None, earth)
    return ax


def sphere(
    data: Points | KDE,
    bandwidth: Bandwidth | None = None,
    *,
    between: tuple[float, float] | None = None,
    weights: ArrayLike | None = None,
    lower: float | None = None,
    axial: bool = False,
    earth: bool = True,
    label: str = "z",
    unit: str | None = None,
    probabilities: Sequence[float] = PROBABILITIES,
    ax: Axes | None = None,
) -> Axes:
    """A map of the density of positions: the whole globe, a polar cap, or the data's region.

    Args:
        data: A :class:`KDE` with ``x`` of shape ``(n, 3)``, as from :func:`from_latlon`, and
            perhaps ``z``; or such data, with the arguments of one.
        bandwidth: As for :class:`KDE`.
        between: A slice ``(low, high)``, whose ends may be infinite. The map is then the density
            given that ``z`` lies there. By default ``z`` is integrated out.
        weights: As for :class:`KDE`.
        lower: As for :class:`KDE`.
        axial: As for :class:`KDE`.
        earth: Whether the density is per square kilometre of the Earth, or else per steradian.
        label: The name of ``z``, as plain text.
        unit: The unit of ``z``, as plain text.
        probabilities: For each, a contour encloses the densest region that holds it.
        ax: Ordinary axes zoom to the data, ``"polar"`` ones show a cap, and ``"mollweide"`` or
            ``"hammer"`` ones the globe. By default, a new figure of the kind that suits the data.

    Example:
        >>> from jdirlin import plot
        >>> data = jd.Points(x=jd.from_latlon(lat=[-17, -18], lon=[179, -179]), z=[30.0, 550.0])
        >>> ax = plot.sphere(data, jd.Bandwidth(0.01, 20.0), between=(0, 300), label="Depth")
        >>> ax.get_title()
        'Depth 0 to 300 (46.7%)'
    """
    rows = read_rows(data, bandwidth, weights, lower, axial)
    return draw_map(rows, between, ax, label, unit, earth, probabilities)
