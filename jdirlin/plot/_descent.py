"""A criterion over the bandwidths, with the optimiser's path."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm
from matplotlib.ticker import LogLocator, NullFormatter

from jdirlin._base.records import Bandwidth
from jdirlin._selection.minimize import Minimum
from jdirlin._selection.select import Selection
from jdirlin.plot._axes import INK, PLAIN, axes_for, with_unit

_NAMES = {"rot": "AMISE", "ami": "AMISE", "emi": "MISE", "auto": "MISE", "bootstrap": "MISE"}
_RATIOS = np.array([1, 1.02, 1.1, 1.25, 1.5, 2, 3, 5, 10, 20, 50, 100])
_RED = "#e4342b"


def _values(criterion: Callable, model: Bandwidth, nodes: list[np.ndarray]) -> np.ndarray:
    """Plain calls, one at a time: they need no more memory or compilation than the descent did."""
    forms = [None if part is None else np.asarray(part) for part in model]

    def at(point: tuple) -> float:
        numbers = iter(point)
        parts = (None if form is None else np.full_like(form, next(numbers)) for form in forms)
        return float(criterion(Bandwidth(*parts)))

    values = [at(point) for point in itertools.product(*nodes)]
    return np.reshape(values, [len(axis) for axis in nodes])


def _surface(ax: Any, nodes: list, values: np.ndarray, name: str | None) -> None:
    if name:
        levels = _RATIOS[: max(np.searchsorted(_RATIOS, np.nanmax(values)), 3)]
    else:  # Levels that are evenly spaced in distance from the bottom of a bowl
        steps = np.nanmax(values) * np.linspace(0, 1, 9)[:-1] ** 2.5
        levels = np.unique([float(f"{step:.1g}") for step in steps] + [np.nanmax(values)])[:-1]
    norm = BoundaryNorm(levels, 256, extend="max")
    heights = np.maximum(values.T, levels[0])  # Under a floor it may be lower than at the choice.
    fill = ax.contourf(*nodes, heights, levels, cmap="viridis_r", norm=norm, extend="max")
    ax.contour(*nodes, heights, levels[1:], colors="white", linewidths=0.4, alpha=0.6)
    bar = ax.figure.colorbar(fill, cax=ax.inset_axes([1.04, 0, 0.04, 1]), ticks=levels, format="%g")
    bar.set_label(_height_label(name), fontsize="small")
    bar.ax.tick_params(labelsize="small")
    bar.outline.set_linewidth(0.5)


def _height_label(name: str | None) -> str:
    return f"Estimated {name}, relative to the choice" if name else "Criterion, above the choice"


def descent(
    result: Selection | Minimum,
    criterion: Callable[[Bandwidth], Any] | None = None,
    *,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The MISE surface around a chosen bandwidth, with the path of the descent if it was kept.

    One bandwidth gives a curve. ``h`` is in degrees, and hatching marks what rounding rules out.

    Args:
        result: From :func:`select_bandwidth` or :func:`minimize`, best with ``path=True``.
        criterion: What :func:`minimize` was given. It is called about 700 times.
        unit: The unit of ``z``, as plain text.
        ax: Ordinary axes. By default, a new figure.

    Example:
        >>> from jdirlin import plot
        >>> choice = jd.select_bandwidth(jd.Points(z=[1.0, 2.0, 4.0, 8.0]), "rot")
        >>> plot.descent(choice, unit="km").get_xlabel()
        'g (km)'
    """
    if not isinstance(result, Selection | Minimum):
        raise ValueError(f"result must come from select_bandwidth or minimize; got {result!r}")
    name, floors = None, np.zeros(2)
    if isinstance(result, Selection):
        floors = np.hstack([np.asarray(part) / 2 for part in result.rounding if part is not None])
        if criterion is None:
            criterion, name = result.criterion, _NAMES.get(result.method)
    if criterion is None:
        raise ValueError("criterion is missing; give the function that minimize was given")
    h, g = result.bandwidth
    if np.size(h) > 1 or np.size(g) > 1:
        raise ValueError("result must hold one h and one g at most; index a batch first")
    points = result.bandwidth if result.path is None else result.path
    path = np.stack([np.asarray(part, float).ravel() for part in points if part is not None])
    if not np.isfinite(path).all():
        raise ValueError("result holds NaN, so there is no descent to draw")
    ax = axes_for(ax, "rectilinear", (5.6, 4.4))

    low, high = (
        np.minimum(path[:, -1] / 3, path.min(1) / 1.3),
        np.maximum(path[:, -1] * 3, path.max(1) * 1.3),
    )
    if h is not None:  # Show the slope that leads to a uniform density.
        low[0] = min(low[0], 0.3)
    nodes = list(np.geomspace(low, high, 27 if len(path) == 2 else 101).T)
    chosen = _values(criterion, result.bandwidth, list(path[:, -1:])).item()

    def heights(nodes: list) -> np.ndarray:
        above = _values(criterion, result.bandwidth, nodes) - chosen
        return np.exp(above) if name else above

    scales = np.array([180 / np.pi] * (h is not None) + [1.0] * (g is not None))
    labels = ["h (degrees)"] * (h is not None) + [with_unit("g", unit)] * (g is not None)
    shown, trail = [a * s for a, s in zip(nodes, scales, strict=True)], path * scales[:, None]
    if len(path) == 2:
        _surface(ax, shown, heights(nodes), name)
    else:
        ax.plot(shown[0], heights(nodes), color=INK)
        ax.set_ylabel(_height_label(name))
        trail = np.stack([trail[0], heights(list(path))])
    for index, along in enumerate(shown):
        letter, axis = "xy"[index], (ax.xaxis, ax.yaxis)[index]
        ax.set(**{f"{letter}scale": "log", f"{letter}lim": (along[0], along[-1])})
        axis.set_label_text(labels[index], **PLAIN)
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if along[-1] < 200 * along[0] else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
        if (floor := floors[index] * scales[index]) > along[0]:
            style = {"facecolor": (1, 1, 1, 0.55), "edgecolor": "0.45", "hatch": "///", "lw": 0}
            name_once = None if ax.patches else "Under half a rounding step"
            (ax.axvspan, ax.axhspan)[index](along[0], floor, label=name_once, zorder=2, **style)
    if path.shape[1] > 1:
        ax.plot(*trail, "o-", color=_RED, mfc="white", ms=4, lw=1.3, label="Descent", zorder=3)
    verdict = "Choice" if result.converged else "Last point (not converged)"
    ax.plot(*trail[:, -1], "*", color=_RED, mec="white", mew=0.6, ms=13, label=verdict, zorder=4)
    ax.legend(
        loc="upper right" if len(path) == 2 else "upper center", fontsize="small", framealpha=0.9
    )
    return ax
