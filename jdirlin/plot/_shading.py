"""Colours a density, and draws the contours that enclose given probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from jdirlin._tables.grid import Grid
from jdirlin.plot._axes import PLAIN

PROBABILITIES = (0.5, 0.8, 0.95)
_DASHES = ["solid", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2))]


def _colours() -> ListedColormap:
    """Magma from its light end, led in from white at the same rate of lightness."""
    magma = colormaps["magma"](np.linspace(1, 0.2, 250))
    return ListedColormap(np.concatenate([np.linspace(1, magma[0], 6, endpoint=False), magma]))


def read_probabilities(probabilities: Sequence[float]) -> tuple[np.ndarray, float]:
    """Them in rising order, and the share of outliers that a picture may leave out on a side."""
    try:
        values = np.unique(np.asarray(probabilities, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not ((values > 0) & (values <= 0.999)).all():
        raise ValueError(f"probabilities must lie above 0 and up to 0.999; got {probabilities!r}")
    return values, min(0.0025, (1 - values.max(initial=0)) / 20)


def enclosing_levels(grid: Grid, probabilities: np.ndarray) -> np.ndarray:
    """The densities above which the estimate holds each probability."""
    order = np.argsort(grid.density, axis=None)[::-1]
    masses = (grid.density * grid.cells).ravel()[order]
    return np.interp(probabilities, np.cumsum(masses) - masses / 2, grid.density.ravel()[order])


def shade(
    ax: Any,
    grid: Grid,
    mesh: tuple[np.ndarray, np.ndarray, np.ndarray],
    probabilities: np.ndarray,
    measure: str,
    left: float,
    height: float = 1.0,
) -> None:
    """Draw ``mesh``, which is ``grid`` in the axes' coordinates, with a key beside it.

    The key starts at ``left`` and has the ``height``, both as shares of the axes.
    """
    peak = grid.density.max()
    faint, *levels = enclosing_levels(grid, np.array([0.95, *probabilities]))
    is_spiky = peak > 100 * faint  # A linear scale would show the peak alone.
    norm = LogNorm(faint / 5, peak, clip=True) if is_spiky else Normalize(0, peak)
    steps = norm.inverse(np.linspace(0, 1, 65))
    values = np.clip(mesh[2], steps[0] * (1 + 1e-9), peak * (1 - 1e-9))
    # In a vector file, thousands of bands would be large and show seams.
    fill = ax.contourf(*mesh[:2], values, steps, cmap=_colours(), norm=norm, zorder=-1)
    ax.set_rasterization_zorder(-0.5)

    bar_axes = ax.inset_axes([left, 0.5 - height / 2, 0.035, 0.7 * height])
    scale = ax.figure.colorbar(ScalarMappable(norm, fill.cmap), cax=bar_axes)
    scale.set_label(f"Density ({measure})", fontsize="small", **PLAIN)
    if not is_spiky:
        scale.locator = MaxNLocator(5)
    bar_axes.tick_params(labelsize="small")
    scale.outline.set_linewidth(0.5)

    handles, names = [], []
    for index, (probability, level) in enumerate(zip(probabilities, levels, strict=True)):
        if peak - grid.density.min() > 1e-3 * peak:  # A flat density has no highest region.
            style = {"colors": "0.1", "linewidths": 0.8, "linestyles": [_DASHES[index % 4]]}
            handles += ax.contour(*mesh, [level], **style).legend_elements()[0]
            names.append(f"{100 * probability:.4g}%")
            bar_axes.axhline(level, color="0.1", linewidth=0.8, linestyle=_DASHES[index % 4])
    if handles:
        ax.legend(
            handles,
            names,
            title="Enclosed",
            loc="lower left",
            bbox_to_anchor=(left, 0.5 + 0.26 * height),
            alignment="left",
            frameon=False,
            borderpad=0,
            borderaxespad=0,
            labelspacing=0.2,
            handlelength=1.6,
            fontsize="small",
            title_fontsize="small",
        )
