"""Axes, ticks and labels that the pictures share."""

from typing import Literal, TypeAlias, TypedDict, overload

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.projections.polar import PolarAxes
from matplotlib.ticker import MaxNLocator

from jdirlin._grids.grid import EARTH_RADIUS, Grid
from jdirlin._grids.rows import Directions, KernelRows, Values


class _Plain(TypedDict):
    parse_math: bool
    usetex: bool


Inches: TypeAlias = tuple[float, float]  # A width and a height

INK = "#3b1a5a"
HALO = [withStroke(linewidth=2, foreground="white")]
PLAIN: _Plain = {"parse_math": False, "usetex": False}  # A user's "$" is no formula.
POINTS = ["N", "NE", "E", "SE", "S", "SW", "W", "NW"]
HEADROOM = 1.08  # An axis ends at this times a curve's peak, so that the frame does not touch it.


def require_directions(name: str, rows: KernelRows, size: int) -> Directions:
    """``size`` is the length of the unit vectors that the picture takes."""
    if rows.sphere is None or rows.sphere.x.shape[1] != size:
        maker = "from_compass or from_angle" if size == 2 else "from_latlon"
        got = None if rows.sphere is None else f"{rows.sphere.x.shape[1]} columns"
        raise ValueError(f"{name} needs data.x of shape (n, {size}), as from {maker}; got {got}")
    return rows.sphere


def require_values(name: str, rows: KernelRows) -> Values:
    if rows.line is None:
        raise ValueError(f"{name} needs data.z, which is None")
    return rows.line


def place(figure: Figure, projection: str, *inches: float) -> Axes:
    """Axes at a left, bottom, width and height. Layout engines are slow, and clip our keys."""
    left, bottom, width, height = np.divide(inches, np.tile(figure.get_size_inches(), 2))
    return figure.add_axes((left, bottom, width, height), projection=projection)


@overload
def axes_for(
    ax: Axes | None, projection: Literal["polar"], size: Inches, key: float
) -> PolarAxes: ...
@overload
def axes_for(ax: Axes | None, projection: str, size: Inches, key: float) -> Axes: ...
def axes_for(ax: Axes | None, projection: str, size: Inches, key: float) -> Axes:
    """The user's axes if they are of the right kind, or new ones in a new figure.

    ``size`` is that of the axes in inches, and ``key`` is the room on their right.
    """
    if ax is None:
        from matplotlib import pyplot  # Slow to import, and only a new figure needs it.

        (width, height), left, bottom = size, 0.9, 0.8
        figure = pyplot.figure(figsize=(left + width + key, bottom + height + 0.9))
        return place(figure, projection, left, bottom, width, height)
    if getattr(ax, "name", None) != projection:
        raise ValueError(
            f"ax must be {projection} axes, as from figure.add_subplot(projection={projection!r})"
        )
    return ax


def oriented(sphere: Directions, compass: bool) -> Directions:
    """Directions whose bearings are the angles to show."""
    return sphere if compass else sphere._replace(x=sphere.x[:, ::-1])


def closed(nodes: np.ndarray, values: np.ndarray, axis: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """With the first angle again, a turn later."""
    first = np.take(values, [0], axis=axis)
    return np.append(nodes, nodes[0] + 360), np.concatenate([values, first], axis=axis)


def dress_polar(ax: PolarAxes, compass: bool, around: np.ndarray, unit: str | None = None) -> None:
    """Label the angles, and the radii along the spoke where ``around`` is least."""
    ax.set_theta_zero_location("N" if compass else "E")
    ax.set_theta_direction(-1 if compass else 1)
    ax.set_thetagrids(np.arange(0, 360, 45), POINTS if compass else None)
    spoke = 22.5 + 45 * np.argmin([part.sum() for part in np.array_split(around, 8)])
    low, high = ax.get_ylim()
    ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    ticks = ticks[(ticks > low + 0.08 * (high - low)) & (ticks < high - 0.04 * (high - low))]
    ax.set_yticks(ticks, [""] * len(ticks))
    for tick in ticks:  # Tick labels would lie under the contours.
        text = f"{tick:.10g}" + (f" {unit}" if unit and tick == ticks[-1] else "")
        label = ax.text(np.radians(spoke), tick, text, ha="center", va="center", **PLAIN)
        label.set(fontsize="small", path_effects=HALO, zorder=5)
    ax.set_axisbelow(False)
    ax.grid(True, color="0.3", alpha=0.3, linewidth=0.5)
    ax.spines["polar"].set_color("0.4")


def dress_rose(
    ax: PolarAxes, z: np.ndarray, around: np.ndarray, label: str, unit: str | None
) -> None:
    ax.set_ylim(z[0], z[-1])
    dress_polar(ax, True, around, unit)
    origin = f", from {z[0]:.10g} at the centre" if z[0] else ""
    ax.set_xlabel(f"Radius: {with_unit(label, unit)}{origin}", **PLAIN)


def dress_bearings(ax: Axes, compass: bool) -> None:
    """A whole turn along the horizontal axis."""
    ticks = range(0, 361, 45)
    ax.set_xticks(ticks, [f"{t}°" + f"\n{POINTS[t // 45 % 8]}" * compass for t in ticks])
    ax.set(xlim=(0, 360), xlabel="Direction" if compass else "Angle")


def with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label


def per(unit: str | None) -> str:
    return f"per {unit or 'unit'}"


def admit_smoothing(ax: Axes, grid: Grid, unit: str | None, earth: bool = False) -> None:
    """Say so on the picture if it could not resolve the estimate."""
    parts = []
    if grid.wider_h:
        km, degrees = grid.wider_h * EARTH_RADIUS, np.degrees(grid.wider_h)
        parts.append(f"h = {km:.3g} km" if earth else f"h = {degrees:.3g}°")
    if grid.wider_g:
        parts.append(f"g = {grid.wider_g:.3g} {unit or ''}".strip())
    if parts:
        text = f"Smoothed to {', '.join(parts)} for display"
        height = 0.015 if ax.name == "rectilinear" else -0.18 if ax.name == "polar" else -0.07
        note = ax.text(0.99, height, text, ha="right", transform=ax.transAxes, **PLAIN)
        note.set(fontsize="x-small", color="0.3", path_effects=HALO, zorder=6)
