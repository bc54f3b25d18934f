"""An xarray Dataset as a table. Only the chosen variables are loaded."""

import contextlib
import math
from collections import Counter
from typing import Any

import numpy as np

from jdirlin._tables.cells import Cells, Parser
from jdirlin._tables.columns import Column
from jdirlin._tables.frames import sample_of
from jdirlin._tables.limits import MAX_ROWS, PROBES, need, too_large
from jdirlin._tables.names import rank

# The roles that CF's standard names give
_NAMED = "direction", "speed", "u", "v", "lat", "lon", "depth"
_DEFAULT_FILLS = {"int16": -32767, "uint16": 65535}  # NetCDF's, where nothing was written


def _decoded(variable: Any) -> Any:
    """Unpacked, if it is not yet. Times on a calendar that is not known stay numbers."""
    xarray = need("xarray", "files")
    alone = xarray.Dataset({"_": variable.to_base_variable()})
    options = {"decode_coords": False, "decode_timedelta": False}
    with contextlib.suppress(ValueError, OverflowError, ImportError):
        return xarray.decode_cf(alone, **options)["_"].variable
    return xarray.decode_cf(alone, decode_times=False, **options)["_"].variable


def _valid_values(variable: Any) -> np.ndarray:
    """With NaN outside the valid range, and for a default fill: xarray heeds neither."""
    values, said, packing = variable.to_numpy(), variable.attrs, variable.encoding
    if values.dtype.kind not in "iuf":
        return values
    ends = said.get("valid_range", (said.get("valid_min"), said.get("valid_max")))
    stored = np.dtype(packing.get("dtype", values.dtype))
    is_packed = stored.kind in "iu" and ("scale_factor" in packing or "add_offset" in packing)
    raw = values
    if is_packed:
        raw = np.round((values - packing.get("add_offset", 0)) / packing.get("scale_factor", 1))
    has_default = is_packed and "_FillValue" not in packing
    is_wrong = raw == (_DEFAULT_FILLS.get(stored.name, np.nan) if has_default else np.nan)
    for end, beyond in zip(np.ravel(ends), (np.less, np.greater), strict=False):
        if isinstance(end, int | float | np.number):  # A whole one is as packed.
            is_wrong |= beyond(raw if isinstance(end, int | np.integer) else values, end)
    return np.where(is_wrong, np.nan, values)


class Variables:
    """A row is a combination of the chosen variables' dimensions."""

    def __init__(self, dataset: Any, notes: list[str]) -> None:
        if not hasattr(type(dataset), "data_vars"):  # A DataArray
            dataset = dataset.to_dataset(name=dataset.name or "value")
        names = (*dataset.data_vars, *dataset.coords)
        self._series, self._notes = need("pandas", "files").Series, notes
        self._variables = [_decoded(dataset.variables[name]) for name in names]
        self.columns = [
            self._column(position, str(name), name in dataset.dims)
            for position, name in enumerate(names)
        ]

    def _column(self, position: int, name: str, is_axis: bool) -> Column:
        variable = self._variables[position]
        longest = max(variable.dims, key=variable.sizes.get, default=None)
        few = variable.isel({dim: slice(PROBES if dim == longest else 2) for dim in variable.dims})
        is_quantity = hasattr(few.data, "units")  # pint's
        unit = few.data.units if is_quantity else variable.attrs.get("units")
        standard = str(variable.attrs.get("standard_name", ""))
        return Column(
            position,
            name,
            str(unit) if unit else None,
            standard if any(rank(standard, role) == 3 for role in _NAMED) else name,
            sample_of(self._series(np.ravel(few.to_numpy()))),
            is_quantity=is_quantity,
            is_axis=is_axis,
        )

    def read(
        self, columns: dict[str, Column], parsers: dict[str, Parser]
    ) -> tuple[dict[str, Cells], Counter]:
        chosen = {role: self._variables[column.position] for role, column in columns.items()}
        sizes = {dim: size for each in chosen.values() for dim, size in each.sizes.items()}
        if math.prod(sizes.values()) > MAX_ROWS:
            raise too_large(f"{MAX_ROWS:,} values")
        if len(long := [f"{size} of {dim!r}" for dim, size in sizes.items() if size > 1]) > 1:
            self._notes.append(
                f"The rows are all combinations of {' and '.join(long)}. To take fewer, select "
                "them in xarray and pass the Dataset."
            )
        cells = {}
        for role, variable in chosen.items():
            spread = variable.copy(data=_valid_values(variable)).set_dims(sizes).transpose(*sizes)
            cells[role] = parsers[role].of_series(self._series(np.ravel(spread.to_numpy())))
        return cells, Counter()
