"""Choose the columns, with what the file or its provider says about them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from jdirlin._tables.cells import kind
from jdirlin._tables.layout import Layout
from jdirlin._tables.names import fold, is_speed, rank, same_name, unit_in

# As ``direction``: a direction or a position found by name, if the file has either.
ANY_DIRECTION: Any = object()


@dataclass
class Column:
    """A column, or one part of a column that packs several values."""

    position: int
    name: str
    unit: str | None
    get: Callable[[list[str]], str]
    meaning: str  # The name by which its role is found.
    zero_is_undefined: bool = False

    @property
    def label(self) -> str | int:
        return self.name or self.position

    @property
    def is_speed(self) -> bool:
        return is_speed(self.meaning, self.unit)


def choose_columns(layout: Layout, asked: dict[str, Any], notes: list[str]) -> dict[str, Column]:
    """The column for each role. The extra role "speed" only serves to find the calms."""
    columns = _describe(layout)
    asked = {role: value for role, value in asked.items() if value is not None}
    if asked.get("direction") is ANY_DIRECTION:
        del asked["direction"]
        if _candidates(columns, "direction") or all(
            _candidates(columns, r) for r in ("lat", "lon")
        ):
            asked = dict.fromkeys(_default_roles(columns, layout), True) | asked
        else:
            notes.append("No column is named like a direction or a position, so none was read.")
    if "lat" in asked or "lon" in asked:
        if "direction" in asked:
            raise ValueError("Give direction, or lat and lon, not both.")
        asked = {"lat": True, "lon": True} | asked
    automatic = set(asked) <= {"weight", "response"}
    if automatic:
        asked |= dict.fromkeys(_default_roles(columns, layout), True)

    chosen: dict[str, Column] = {}
    for role, wanted in sorted(asked.items(), key=lambda pair: pair[0] != "response"):
        if wanted is True:
            meaning = role if role != "linear" else "depth" if "lat" in asked else "speed"
            found = [c for c in _candidates(columns, meaning) if c is not chosen.get("response")]
            if role == "linear" and automatic and not found:
                continue
            chosen[role] = _only(found, columns, f"for {role}", role)
            notes.append(f"Found {role} by name: {chosen[role].label!r}.")
        else:
            chosen[role] = _look_up(columns, wanted, role)
    if len({id(column) for column in chosen.values()}) < len(chosen):
        raise ValueError("One column was given for two roles. Give each its own.")

    direction, linear = chosen.get("direction"), chosen.get("linear")
    if direction and not (linear and linear.is_speed):
        # A wind's speed says nothing about the direction of the waves.
        score = rank(direction.meaning, "direction")
        speeds = _candidates(columns, "speed")
        paired = len(speeds) == 1 and 1 < score <= rank(speeds[0].meaning, "speed")
        is_wind = score == 3 or "dir" in fold(direction.meaning)
        if paired and is_wind and speeds[0] not in (linear, direction, chosen.get("weight")):
            chosen["speed"] = speeds[0]
    weights = [c for c in _candidates(columns, "weight") if c not in chosen.values()]
    if weights and "weight" not in chosen:
        notes.append(f"If the rows are weighted by {weights[0].label!r}, give it as weight.")
    for role, letters in (("lat", {"N", "S"}), ("lon", {"E", "W"})):
        if role in chosen:
            _attach_hemisphere(chosen[role], layout, letters, notes)
    return chosen


def _describe(layout: Layout) -> list[Column]:
    columns = [
        Column(i, name, unit.strip("-") or unit_in(name), itemgetter(i), name)
        for i, (name, unit) in enumerate(zip(layout.names, layout.units, strict=True))
    ]
    named = {fold(column.name): column for column in columns}
    legend = [line for line in layout.above[-300:] if re.search("[=:]", line)]
    for column in columns:
        # A legend above the table, such as "FH : Hourly mean wind speed (in 0.1 m/s)".
        entry = re.compile(rf"\W*{re.escape(column.name)}\s*[=:]\s(.*)", re.IGNORECASE)
        for found in filter(None, map(entry.match, legend if column.name else ())):
            unit = re.search(r"\(in ([^()]+)\)", found[1])
            column.unit = column.unit or (unit[1] if unit else None)
            column.zero_is_undefined |= bool(re.search(r"\b0 ?= ?(calm|windstil)", found[1]))

    # What some providers' documentation says and their files do not.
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
        if any(row[at].count(",") == 4 for row in layout.sample if len(row) > at):
            columns[at] = Column(at, "WND", "degrees", _part(at, 0), "wind direction")
            columns.append(Column(at, "WND speed", "0.1 m/s", _part(at, 3), "wind speed"))
    return columns


def _part(position: int, index: int) -> Callable[[list[str]], str]:
    return lambda row: (row[position].split(",") + [""] * index)[index]


def _attach_hemisphere(column: Column, layout: Layout, letters: set[str], notes: list[str]) -> None:
    at = column.position
    beside = {row[at + 1].upper() for row in layout.sample if len(row) > at + 1} - {""}
    if beside and beside <= letters:
        column.get = lambda row: row[at].strip() and row[at] + "".join(row[at + 1 : at + 2]).strip()
        notes.append(f"The sign of {column.label!r} comes from the letter in the next column.")


def _default_roles(columns: list[Column], layout: Layout) -> list[str]:
    directions = _candidates(columns, "direction")
    places = [_candidates(columns, role) for role in ("lat", "lon")]
    if all(places):
        # A station's file repeats its position on every row.
        at = [found[0].position for found in places]
        rows = [row for row in layout.sample if len(row) > max(at) and kind(row[at[0]]) == "number"]
        moves = len({(row[at[0]], row[at[1]]) for row in rows}) > 1
        if directions and moves:
            raise ValueError(
                f"The file has both a direction ({directions[0].label!r}) and positions. "
                f"Give direction, or lat and lon. {_listing(columns)}"
            )
        if not directions:
            return ["lat", "lon", "linear"]
    if not directions:
        raise ValueError(
            "No column is named like a direction, or like a latitude and a longitude. "
            f"Give direction, or lat and lon, and linear. {_listing(columns)}"
        )
    return ["direction", "linear"]


def _candidates(columns: list[Column], role: str) -> list[Column]:
    best = max(rank(column.meaning, role) for column in columns)
    return [column for column in columns if best and rank(column.meaning, role) == best]


def _look_up(columns: list[Column], wanted: Any, role: str) -> Column:
    if isinstance(wanted, bool) or not (isinstance(wanted, str) or hasattr(wanted, "__index__")):
        raise ValueError(f"{role} must be a column's name, its position from 0, or True.")
    key, found = fold(str(wanted)), []
    if isinstance(wanted, str) and key:
        found = [c for c in columns if c.name == wanted.strip()]
        found = found or [c for c in columns if fold(c.name) == key]
    if not found and key.isdecimal():
        found = columns[int(key) : int(key) + 1]
    elif not found:
        found = [c for c in columns if same_name(key, c.name)]
    return _only(found, columns, repr(wanted), role)


def _only(found: list[Column], columns: list[Column], what: str, role: str) -> Column:
    if len(found) == 1:
        return found[0]
    if found:
        raise ValueError(
            f"There is more than one column {what}. Give {role} by name or position. "
            + _listing(found)
        )
    raise ValueError(
        f"There is no column {what}. Give {role} by name or position. {_listing(columns)}"
    )


def _listing(columns: list[Column]) -> str:
    named = [f"{c.position} {c.name[:60]!r}" for c in columns if c.name]
    if not named:
        return f"No header was found; the positions are 0 to {len(columns) - 1}."
    return f"The columns are: {', '.join(named[:150])}{', ...' * (len(named) > 150)}."
