"""The density or the regression on a grid, as CSV."""

import csv
import io
import itertools
import math
from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np

from jdirlin._cli.model import Model
from jdirlin._cli.report import GridFacts
from jdirlin._grids.fitted import Fitted, tabulate_fit
from jdirlin._grids.grid import TAIL, Grid, tabulate
from jdirlin._grids.rows import read_rows
from jdirlin._grids.tiles import EXACT_ROWS

_FILE_TAIL = 1e-4  # Less than a picture's, since sums are taken over the file


class Sheet(NamedTuple):
    """A line for each node, with its coordinates and a value from each of ``columns``."""

    names: list[str]
    nodes: list[np.ndarray]
    columns: list[np.ndarray]
    facts: GridFacts
    notes: list[str]

    def write(self, file: IO[bytes]) -> None:
        header = io.StringIO()
        # Quoted, so that no separator that a spreadsheet guesses can start a formula inside a name.
        csv.writer(header, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(self.names)
        file.write(header.getvalue().encode())
        nodes = [[f"{value:.15g}," for value in _tidy(axis)] for axis in self.nodes]
        values = zip(*(column.ravel().tolist() for column in self.columns), strict=True)
        for place, (value, other) in zip(itertools.product(*nodes), values, strict=True):
            cell = "" if math.isnan(value) else f"{value:.8g}"
            file.write(f"{''.join(place)}{cell},{other:.8g}\n".encode())


def compute(model: Model, name: str, progress: Callable[[float], None]) -> Sheet:
    if model.regression is not None:
        return _of_regression(model, tabulate_fit(model.regression), name)
    rows = read_rows(model.kde())
    if model.on_sphere:
        return _of_density(model, tabulate(rows, TAIL, progress=progress).per_km2(), name)
    return _of_density(model, tabulate(rows, _FILE_TAIL, progress=progress), name)


def _of_regression(model: Model, fit: Fitted, name: str) -> Sheet:
    names = [*_axis_names(model), _as_text(model.response_name), "support (rows)"]
    nodes = [axis for axis in (fit.bearing, fit.z) if axis is not None]
    measure = f"the mean of {model.response_name}"
    facts: GridFacts = {"file": name, "measure": measure, "mass": None, "h": model.h, "g": model.g}
    return Sheet(names, nodes, [fit.values, fit.support], facts, [])


def _units(model: Model) -> list[str]:
    h, g = model.h, model.g
    return ["km2" if model.on_sphere else "degree"] * bool(h) + [model.unit or "unit"] * bool(g)


def _of_density(model: Model, grid: Grid, name: str) -> Sheet:
    h, g = grid.wider_h or model.h, grid.wider_g or model.g
    if model.scales is not None:  # Only the narrowest kernels are widened.
        h, g = model.h, model.g
    measure = " ".join(f"per {unit}" for unit in _units(model))
    notes = []
    if smoothing := _smoothing(grid):
        notes.append(
            f"The grid is too coarse for the bandwidth, so its density is {smoothing}. "
            "jdirlin.kde_grid takes any grid."
        )
    if model.table.rows_used * (1 + model.shape.axial) > EXACT_ROWS:
        notes.append(
            "The grid merges rows within a quarter bandwidth: errors are under 3% of the peak."
        )
    names = [
        *_axis_names(model),
        f"density ({'; '.join(filter(None, [measure, smoothing]))})",
        f"cell ({' x '.join(_units(model))})",
    ]
    facts: GridFacts = {"file": name, "measure": measure, "mass": grid.mass, "h": h, "g": g}
    return Sheet(names, grid.nodes, [grid.density, grid.cells], facts, notes)


def _smoothing(grid: Grid) -> str:
    parts = [f"h = {grid.wider_h:.4g} radians"] if grid.wider_h else []
    parts += [f"g = {grid.wider_g:.4g}"] if grid.wider_g else []
    return f"smoothed to {' and '.join(parts)}" if parts else ""


def _tidy(axis: np.ndarray) -> np.ndarray:
    return axis.round(7 - int(np.log10(axis[1] - axis[0]))) + 0.0


def _as_text(name: str) -> str:
    """Not a spreadsheet's formula."""
    return "'" * name.lstrip().startswith(tuple("=+-@")) + name


def _axis_names(model: Model) -> list[str]:
    angles = ["lat (degrees)", "lon (degrees)"] if model.on_sphere else ["direction (degrees)"]
    linear = _as_text(model.label + (f" ({model.unit})" if model.unit else ""))
    return angles * bool(model.h) + [linear] * bool(model.g)
