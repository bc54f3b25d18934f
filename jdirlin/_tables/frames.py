"""Tables that pandas and xarray have already laid out: no header is looked for, and no row lost."""

import math
from collections import Counter
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from jdirlin._tables.cells import Cells, Parser
from jdirlin._tables.columns import Column
from jdirlin._tables.limits import MAX_ROWS, PROBES, need, too_large
from jdirlin._tables.names import rank, unit_in

# The roles that CF's standard names give
_NAMED = "direction", "speed", "u", "v", "lat", "lon", "depth"
_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"\x89HDF": "h5netcdf"}
_ARROW = {b"PAR1": ("Parquet", "read_parquet"), b"ARRO": ("Feather", "read_feather")}


def is_frame(value: object) -> bool:
    return any(hasattr(type(value), name) for name in ("itertuples", "to_pandas", "data_vars"))


def load_frame(stream: IO[bytes], start: bytes, stack: ExitStack) -> Any:
    """A DataFrame or Dataset; None if the file is in none of their formats."""
    if start[:4] in _ENGINES:
        name, engine = "NetCDF", _ENGINES[start[:4]]
        xarray, _ = need("xarray", "files"), need(engine, "files")

        def load() -> Any:
            return stack.enter_context(
                xarray.open_dataset(stream, engine=engine, decode_timedelta=False)
            )

    elif start.startswith((b"PAR1", b"ARROW1")):
        name, reader = _ARROW[start[:4]]
        pandas, _ = need("pandas", "files"), need("pyarrow", "files")

        def load() -> Any:
            return getattr(pandas, reader)(stream)

    else:
        return None
    try:
        return load()
    except Exception as error:  # Each library has errors of its own.
        raise ValueError(
            f"The file looks like {name}, but cannot be read as that ({error})."
        ) from None


def _sample(series: Any) -> list[str]:
    return list(map(str, series.iloc[:: 1 + len(series) // PROBES].dropna().tolist()))


class Frame:
    """A DataFrame, or a table that can become one, such as astropy's or polars'."""

    def __init__(self, table: Any) -> None:
        frame = table if hasattr(table, "itertuples") else table.to_pandas()
        if frame.index.dtype.kind == "M" or any(frame.index.names):
            # It comes last, so that the positions stay those shown.
            index = frame.index.to_frame().rename(columns={0: "index"})
            frame = need("pandas", "files").concat([frame, index], axis=1)
        self._frame, self.columns = frame, []
        stated = {name: table[name].unit for name in getattr(table, "colnames", ())}  # astropy's
        for position, label in enumerate(frame.columns):
            name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
            unit = str(stated[name]) if stated.get(name) else unit_in(name)
            self.columns.append(
                Column(position, name, unit, name, _sample(frame.iloc[:, position]))
            )

    def read(
        self, columns: dict[str, Column], parsers: dict[str, Parser]
    ) -> tuple[dict[str, Cells], Counter]:
        each = {role: self._frame.iloc[:, column.position] for role, column in columns.items()}
        return {role: parsers[role].of_series(series) for role, series in each.items()}, Counter()


class Variables:
    """An xarray Dataset. Only the chosen variables are loaded, and spread over their dimensions."""

    def __init__(self, dataset: Any, notes: list[str]) -> None:
        self._pandas, self._notes, self.columns = need("pandas", "files"), notes, []
        self._arrays = [dataset[name] for name in (*dataset.data_vars, *dataset.coords)]
        for position, array in enumerate(self._arrays):
            name, unit = str(array.name), array.attrs.get("units")
            longest = max(array.dims, key=array.sizes.get, default=None)
            few = array.isel({dim: slice(PROBES if dim == longest else 2) for dim in array.dims})
            unit = getattr(few.data, "units", unit)  # pint's
            sample = _sample(self._pandas.Series(np.ravel(few.to_numpy())))
            standard = str(array.attrs.get("standard_name", ""))
            meaning = standard if any(rank(standard, role) == 3 for role in _NAMED) else name
            unit, is_axis = unit and str(unit), name in dataset.dims
            self.columns.append(Column(position, name, unit, meaning, sample, is_axis=is_axis))

    def read(
        self, columns: dict[str, Column], parsers: dict[str, Parser]
    ) -> tuple[dict[str, Cells], Counter]:
        arrays = [self._arrays[column.position] for column in columns.values()]
        sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
        if math.prod(sizes.values()) > MAX_ROWS:
            raise too_large(f"{MAX_ROWS:,} values")
        if len(long := [f"{size} of {dim!r}" for dim, size in sizes.items() if size > 1]) > 1:
            self._notes.append(
                f"The rows are all combinations of {' and '.join(long)}. To take fewer, select "
                "them in xarray and pass the Dataset."
            )
        flat = (
            np.ravel(array.variable.set_dims(sizes).transpose(*sizes).to_numpy())
            for array in arrays
        )
        pairs = zip(columns, map(self._pandas.Series, flat), strict=True)
        return {role: parsers[role].of_series(series) for role, series in pairs}, Counter()
