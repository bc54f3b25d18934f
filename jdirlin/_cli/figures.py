"""Lays out the pictures of each command. Importing this needs matplotlib."""

import itertools
from typing import IO, Any

import numpy as np

from jdirlin import plot
from jdirlin._cli.model import Model
from jdirlin._tables.grid import EARTH_RADIUS, find_window, quantiles
from jdirlin._tables.tiles import read_rows
from jdirlin.plot._axes import PLAIN, new_figure
from jdirlin.plot._sphere import natural_projection


def _options(model: Model) -> dict[str, Any]:
    label = model.label if len(model.label) <= 40 else model.label[:39] + "…"
    return {
        "weights": model.table.weights,
        "lower": model.lower,
        "label": label,
        "unit": model.unit,
    }


def _caption(model: Model) -> str:
    table, (h, g) = model.table, model.bandwidth
    parts = [f"{table.rows_used:,} rows"]
    if calms := table.dropped.get("calm"):
        parts[0] += f", without {calms:,} calms ({calms / table.rows_read:.1%})"
    if h:
        size = h * EARTH_RADIUS if model.on_sphere else np.degrees(h)
        parts.append(f"h = {float(f'{size:.3g}'):g}{' km' if model.on_sphere else '°'}")
    if g:
        parts.append(f"g = {float(f'{g:.3g}'):g} {model.unit or ''}".strip())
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


def _maps(model: Model) -> Any:
    data, bandwidth = model.table.data, model.bandwidth
    rows = read_rows(data, bandwidth, model.table.weights, axial=model.axial)
    projection = natural_projection(find_window(rows, 0.0025))
    panels = [None, *([] if data.z is None else _slices(rows.z, rows.weights))]
    across, down = min(len(panels), 2), (len(panels) + 1) // 2
    width, height = (7.2, 3.5) if projection == "mollweide" else (5.4, 4.4)
    figure = new_figure(across * width, down * height + 0.3)
    options = _options(model) | {"axial": model.axial}
    for index, between in enumerate(panels, 1):
        ax = figure.add_subplot(down, across, index, projection=projection)
        plot.sphere(data, bandwidth, between=between, ax=ax, **options)
        if between is None and len(panels) > 1:
            ax.set_title("All rows", fontsize="medium")
    return figure


def of_fit(model: Model) -> Any:
    data, bandwidth, options = model.table.data, model.bandwidth, _options(model)
    if model.on_sphere:
        figure = _maps(model)
    elif data.x is None:
        figure = new_figure(6, 3.8)
        plot.line(data, bandwidth, ax=figure.add_subplot(), **options)
    elif data.z is None:
        figure = new_figure(5.2, 5.4)
        ax = figure.add_subplot(projection="polar")
        plot.circle(data, bandwidth, weights=model.table.weights, axial=model.axial, ax=ax)
    else:
        figure = new_figure(12.6, 4.9)
        left, right = figure.add_gridspec(1, 2, width_ratios=(1, 1.15))
        options["axial"] = model.axial
        plot.rose(data, bandwidth, ax=figure.add_subplot(left, projection="polar"), **options)
        plot.cylinder(data, bandwidth, ax=figure.add_subplot(right), **options)
    figure.suptitle(_caption(model), fontsize="medium", **PLAIN)
    return figure


def of_demo(model: Model) -> Any:
    assert model.selection is not None
    figure = new_figure(11, 4.8)
    ax = figure.add_subplot(1, 2, 1, projection="polar")
    plot.rose(model.table.data, model.bandwidth, lower=model.lower, unit=model.unit, ax=ax)
    plot.descent(model.selection, unit=model.unit, ax=figure.add_subplot(1, 2, 2))
    figure.suptitle(f"Hourly wind at Greensboro, North Carolina:  {_caption(model)}", fontsize=11)
    return figure


def save(figure: Any, kind: str, file: IO[bytes]) -> None:
    figure.savefig(file, format=kind, dpi=150 if kind == "png" else 300)
