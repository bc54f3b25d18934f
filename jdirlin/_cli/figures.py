"""Lays out the pictures of each command. Importing this needs matplotlib."""

import itertools
from typing import IO, TypedDict

import numpy as np
from matplotlib.figure import Figure  # Unlike pyplot's, it never needs a window.

from jdirlin import plot
from jdirlin._cli.model import Model
from jdirlin._grids.grid import EARTH_RADIUS, TAIL, find_window, quantiles
from jdirlin._grids.rows import read_rows
from jdirlin._kde.kde import KDE
from jdirlin._kde.regression import Regression
from jdirlin._selection.search import UNIFORM_H
from jdirlin.plot._axes import PLAIN, place, require_directions
from jdirlin.plot._sphere import draw_map, map_size, natural_projection

_LONGEST_LABEL = 40  # Characters; more would overrun the axis.


class _Options(TypedDict):
    label: str
    unit: str | None


def _shortened(label: str) -> str:
    return label[: _LONGEST_LABEL - 1] + "…" if len(label) > _LONGEST_LABEL else label


def _options(model: Model) -> _Options:
    return {"label": _shortened(model.label), "unit": model.unit}


def _caption(model: Model) -> str:
    table, h, g = model.table, model.h, model.g
    parts = [f"n = {table.rows_used:,}"]
    if calms := table.dropped.get("calm"):
        parts[0] += f", without {calms:,} calms ({calms / table.rows_read:.1%})"
    if h and h >= UNIFORM_H and model.regression is None:
        parts.append("uniform in direction")
    elif h:
        size = h * EARTH_RADIUS if model.on_sphere else np.degrees(h)
        parts.append(f"h = {float(f'{size:.3g}'):g}{' km' if model.on_sphere else '°'}")
    if g:
        parts.append(f"g = {float(f'{g:.3g}'):g} {model.unit or ''}".strip())
    if model.scales is not None:
        parts.append("scaled for each row")
    return ";  ".join(parts)


def _slices(z: np.ndarray, weights: np.ndarray) -> list[tuple[float, float]]:
    """Up to three ranges of about equal probability, cut at round numbers."""
    low, first, second, high = quantiles(z, weights, [0.05, 1 / 3, 2 / 3, 0.95])
    if low == high:
        return []
    digits = -int(np.floor(np.log10((second - first or high - low) / 2)))
    cuts = sorted({round(float(cut), digits) + 0.0 for cut in (first, second)})
    cuts = [cut for cut in cuts if low < cut < high] or [(low + high) / 2]
    return list(itertools.pairwise([-np.inf, *cuts, np.inf]))


def _maps(model: Model, kde: KDE) -> Figure:
    rows = read_rows(kde)
    if rows.line and model.g:  # A lone row's wide kernel would put it in slices far from its own.
        rows = rows._replace(line=rows.line._replace(g=model.g))
    window = find_window(require_directions("sphere", rows, 3), rows.weights, TAIL)
    projection = natural_projection(window)
    panels = [None, *(_slices(rows.line.z, rows.weights) if rows.line else [])]
    across, down = min(len(panels), 2), (len(panels) + 1) // 2
    width, height = map_size(window, projection)
    pitch = (width + 2.4, height + 1.2) if projection == "polar" else (width + 2, height + 0.8)
    figure = Figure((across * pitch[0], down * pitch[1] + 0.3))
    for index, between in enumerate(panels):
        corner = 0.8 + index % 2 * pitch[0], 0.4 + (down - 1 - index // 2) * pitch[1]
        ax = place(figure, projection, *corner, width, height)
        draw_map(rows, between, ax, **_options(model))
        if between is None and len(panels) > 1:
            ax.set_title("All rows", fontsize="medium")
    return figure


def _of_regression(model: Model, fit: Regression) -> Figure:
    if model.h and model.g:
        figure = Figure((6, 5.3))
        ax = place(figure, "polar", 0.6, 0.7, 3.8, 3.8)
    else:
        figure = Figure((6.2, 4.1))
        ax = place(figure, "rectilinear", 0.9, 0.8, 5, 2.8)
    plot.regression(fit, response=_shortened(model.response_name), ax=ax, **_options(model))
    return figure


def _of_density(model: Model) -> Figure:
    data, kde, options = model.table.data, model.kde(), _options(model)
    if model.on_sphere:
        figure = _maps(model, kde)
    elif data.x is None:
        figure = Figure((6.2, 3.9))
        plot.line(kde, ax=place(figure, "rectilinear", 0.9, 0.6, 5, 2.8), **options)
    elif data.z is None:
        figure = Figure((5, 5.3))
        ax = place(figure, "polar", 0.6, 0.7, 3.8, 3.8)
        plot.circle(kde, ax=ax)
    else:
        figure = Figure((12.8, 5.2))
        ax = place(figure, "polar", 0.5, 0.7, 3.7, 3.7)
        plot.rose(kde, ax=ax, **options)
        ax = place(figure, "rectilinear", 6.3, 0.7, 4.6, 3.3)
        plot.cylinder(kde, ax=ax, **options)
    return figure


def of_fit(model: Model) -> Figure:
    fit = model.regression
    figure = _of_density(model) if fit is None else _of_regression(model, fit)
    figure.suptitle(_caption(model), fontsize="medium", **PLAIN)
    return figure


def of_demo(model: Model) -> Figure:
    assert model.selection is not None
    figure = Figure((11, 5.1))
    ax = place(figure, "polar", 0.45, 0.7, 3.7, 3.7)
    plot.rose(model.kde(), unit=model.unit, ax=ax)
    ax = place(figure, "rectilinear", 6.15, 0.7, 3.8, 3.7)
    plot.descent(model.selection, unit=model.unit, ax=ax)
    figure.suptitle(f"Hourly wind at Greensboro, North Carolina:  {_caption(model)}", fontsize=11)
    return figure


def save(figure: Figure, kind: str, file: IO[bytes], tight: bool = True) -> None:
    """``tight`` fits the page to labels of any length, for the price of laying them out twice."""
    dpi = 150 if kind == "png" else 300
    figure.savefig(file, format=kind, dpi=dpi, bbox_inches="tight" if tight else None)
