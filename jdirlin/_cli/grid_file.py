"""The density on a grid, as CSV."""

import csv
import io
import itertools
from collections.abc import Callable
from typing import IO

import numpy as np

from jdirlin._cli.model import Model
from jdirlin._cli.report import GridFacts
from jdirlin._grids.grid import TAIL, Grid, tabulate
from jdirlin._grids.rows import read_rows
from jdirlin._grids.tiles import EXACT_ROWS

_FILE_TAIL = 1e-4  # Less than a picture's, since sums are taken over the file


def compute(model: Model, progress: Callable[[float], None]) -> Grid:
    rows = read_rows(model.kde())
    if model.on_sphere:
        return tabulate(rows, TAIL, progress=progress).per_km2()
    return tabulate(rows, _FILE_TAIL, progress=progress)


def _units(model: Model) -> list[str]:
    h, g = model.h, model.g
    return ["km2" if model.on_sphere else "degree"] * bool(h) + [model.unit or "unit"] * bool(g)


def describe(model: Model, grid: Grid, name: str) -> tuple[GridFacts, list[str]]:
    """Facts and notes for the report."""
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
    return {"file": name, "measure": measure, "mass": grid.mass, "h": h, "g": g}, notes


def _smoothing(grid: Grid) -> str:
    parts = [f"h = {grid.wider_h:.4g} radians"] if grid.wider_h else []
    parts += [f"g = {grid.wider_g:.4g}"] if grid.wider_g else []
    return f"smoothed to {' and '.join(parts)}" if parts else ""


def _tidy(axis: np.ndarray) -> np.ndarray:
    return axis.round(7 - int(np.log10(axis[1] - axis[0]))) + 0.0


def _header(model: Model, grid: Grid) -> str:
    h, g = model.h, model.g
    names = (
        ["lat (degrees)", "lon (degrees)"] if model.on_sphere else ["direction (degrees)"] * bool(h)
    )
    if g:
        name = model.label + (f" ({model.unit})" if model.unit else "")
        names.append("'" * name.lstrip().startswith(tuple("=+-@")) + name)  # Text, not a formula
    measure = " ".join(f"per {unit}" for unit in _units(model))
    names.append(f"density ({'; '.join(filter(None, [measure, _smoothing(grid)]))})")
    names.append(f"cell ({' x '.join(_units(model))})")
    header = io.StringIO()
    # Quoted, so that no separator that a spreadsheet guesses can start a formula inside a name.
    csv.writer(header, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(names)
    return header.getvalue()


def write(model: Model, grid: Grid, file: IO[bytes]) -> None:
    file.write(_header(model, grid).encode())
    nodes = [[f"{value:.15g}," for value in _tidy(axis)] for axis in grid.nodes]
    values = zip(grid.density.ravel().tolist(), grid.cells.ravel().tolist(), strict=True)
    for place, (density, cell) in zip(itertools.product(*nodes), values, strict=True):
        file.write(f"{''.join(place)}{density:.8g},{cell:.8g}\n".encode())
