"""The columns of a text table, with what its legend or its provider says of them."""

import re
from collections.abc import Callable
from itertools import pairwise

from jdirlin._tables.columns import Column
from jdirlin._tables.layout import Layout
from jdirlin._tables.names import fold, unit_in


def describe(layout: Layout) -> list[Column]:
    columns = [
        Column(i, name, unit.strip("-") or unit_in(name), name, layout.cells(i))
        for i, (name, unit) in enumerate(zip(layout.names, layout.units, strict=True))
    ]
    _read_legend(columns, layout)
    _apply_conventions(columns, layout)
    for date, time in pairwise(columns):  # Spaces have parted them, and they have one name.
        if (
            date.name
            and not time.name
            and all(re.match(r"\d\d?:\d\d", cell) for cell in time.sample)
        ):
            _take_by(date, layout, lambda row, at=date.position: " ".join(row[at : at + 2]))  # type: ignore[misc]
    return columns


def _take_by(column: Column, layout: Layout, get: Callable[[list[str]], str]) -> None:
    column.get = get
    column.sample = [get(row) for row in layout.sample if len(row) > column.position]


def _read_legend(columns: list[Column], layout: Layout) -> None:
    """Lines above the table, such as "FH : Hourly mean wind speed (in 0.1 m/s)"."""
    legend = [line for line in layout.above[-300:] if re.search("[=:]", line)]
    for column in columns:
        entry = re.compile(rf"\W*{re.escape(column.name)}\s*[=:]\s(.*)", re.IGNORECASE)
        for found in filter(None, map(entry.match, legend if column.name else ())):
            unit = re.search(r"\(in ([^()]+)\)", found[1])
            column.unit = column.unit or (unit[1] if unit else None)
            column.zero_is_undefined |= bool(re.search(r"\b0 ?= ?(calm|windstil)", found[1]))


def _apply_conventions(columns: list[Column], layout: Layout) -> None:
    named = {fold(column.name): column for column in columns}
    if "wdir source" in named and "wdir (degrees)" in named:  # TMY3
        named["wdir (degrees)"].zero_is_undefined = True
    if {"stn", "yyyymmdd", "dd"} <= named.keys():  # KNMI
        named["dd"].zero_is_undefined = True
    if "dd" in named and "mm" in named:  # Beside a month, DD is the day.
        named["dd"].meaning = "day"
    if "mess datum" in {name.replace("_", " ") for name in named}:  # DWD
        for name in named.keys() & {"d", "f"}:
            named[name].meaning = "wind direction" if name == "d" else "wind speed"
            named[name].unit = "degrees" if name == "d" else "m/s"
    if len(columns) > 21 and any(
        fold(s).lstrip('"').startswith("data periods") for s in layout.above
    ):
        for column in columns:  # EPW
            column.name = column.meaning = ""
        columns[20].meaning, columns[20].unit = "wind direction", "degrees"
        columns[21].meaning, columns[21].unit = "wind speed", "m/s"
    if "wnd" in named:  # NOAA ISD packs direction, flag, type, speed and flag in one cell.
        at = named["wnd"].position
        if any(cell.count(",") == 4 for cell in layout.cells(at)):
            columns[at] = Column(at, "WND", "degrees", "wind direction", [], _part(at, 0))
            columns.append(Column(at, "WND speed", "0.1 m/s", "wind speed", [], _part(at, 3)))


def _part(position: int, index: int) -> Callable[[list[str]], str]:
    return lambda row: (row[position].split(",") + [""] * index)[index]


def attach_hemisphere(column: Column, layout: Layout, letters: set[str], notes: list[str]) -> None:
    at = column.position
    beside = set(map(str.upper, layout.cells(at + 1))) - {""}
    if beside and beside <= letters:
        column.get = lambda row: row[at].strip() and row[at] + "".join(row[at + 1 : at + 2]).strip()
        notes.append(f"The sign of {column.label!r} comes from the letter in the next column.")
