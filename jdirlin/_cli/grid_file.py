"""The density or the regression on a grid, as CSV."""

import csv
import io
import itertools
import math
from collections.abc import Callable
from typing import IO, NamedTuple

import numpy as np

from jdirlin._cli.angles import angles_of
from jdirlin._cli.model import Model
from jdirlin._cli.report import GridFacts
from jdirlin._grids.dials import DIALS, Dial
from jdirlin._grids.fitted import tabulate_fit
from jdirlin._grids.grid import TAIL, Grid, tabulate
from jdirlin._grids.rows import read_rows
from jdirlin._grids.tiles import EXACT_ROWS
from jdirlin._grids.torus import tabulate_torus
from jdirlin._kde.regression import Regression
from jdirlin._tables import Table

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


def require_grid(table: Table, is_regression: bool) -> None:
    count = len(angles_of(table))
    if count > 1 and (is_regression or count + (table.data.z is not None) > 2):
        raise ValueError(
            "--grid takes one direction with any linear column, or the density of two directions "
            "alone. In Python, KDE.grid and Regression.predict take any."
        )


def _dials(model: Model) -> list[Dial]:
    return [DIALS[angle.kind] for angle in model.angles if not angle.on_sphere]


def compute(model: Model, name: str, progress: Callable[[float], None]) -> Sheet:
    dials = _dials(model)
    if model.regression is not None:
        return _of_regression(model, model.regression, name)
    if len(dials) == 2:
        return _of_density(model, tabulate_torus(model.kde(), dials), name)
    rows = read_rows(model.kde())
    if model.on_sphere:
        return _of_density(model, tabulate(rows, TAIL, progress=progress).per_km2(), name)
    grid = tabulate(rows, _FILE_TAIL, progress=progress)
    return _of_density(model, dials[0].convert(grid) if dials else grid, name)


def _of_regression(model: Model, regression: Regression, name: str) -> Sheet:
    dial, h = next(iter(_dials(model)), DIALS["compass"]), next(iter(model.h), None)
    fit = tabulate_fit(regression, dial)
    angles = None if fit.bearing is None else fit.bearing * dial.turn / 360
    names = [*_axis_names(model), _as_text(model.response_name), "support (rows)"]
    measure = f"the mean of {model.response_name}"
    facts: GridFacts = {"file": name, "measure": measure, "mass": None, "h": h, "g": model.g}
    nodes = [axis for axis in (angles, fit.z) if axis is not None]
    return Sheet(names, nodes, [fit.values, fit.support], facts, [])


def _units(model: Model) -> list[str]:
    angular = ["km2"] if model.on_sphere else [dial.unit for dial in _dials(model)]
    return angular + [model.unit or "unit"] * bool(model.g)


def _of_density(model: Model, grid: Grid, name: str) -> Sheet:
    h, g = next(iter(model.h), None), model.g
    if model.scales is None:  # With scales, only the narrowest kernels are widened.
        h, g = h and max(h, grid.wider_h or 0), grid.wider_g or g
    measure = " ".join(f"per {unit}" for unit in _units(model))
    notes = []
    if smoothing := _smoothing(grid):
        notes.append(
            f"The grid is too coarse for the bandwidth, so its density is {smoothing}. "
            "jdirlin.kde_grid takes any grid."
        )
    if len(model.h) < 2 and model.table.rows_used * (2 if model.shape.axial else 1) > EXACT_ROWS:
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
    angles = [f"{dial.label.lower()} ({dial.unit}s)" for dial in _dials(model)]
    if len(set(angles)) < len(angles):
        angles[1] = f"second {angles[1]}"
    angles += ["lat (degrees)", "lon (degrees)"] * model.on_sphere
    linear = _as_text(model.label + (f" ({model.unit})" if model.unit else ""))
    return angles + [linear] * bool(model.g)
