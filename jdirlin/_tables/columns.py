"""Choose the column for each role, by the name or position given, or by its own name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jdirlin._tables.cells import kind
from jdirlin._tables.names import fold, is_speed, rank, same_name

# As ``direction``: a direction or a position found by name, if the file has either.
ANY_DIRECTION: Any = object()


@dataclass
class Column:
    """A column, or one part of a column that packs several values."""

    position: int
    name: str
    unit: str | None
    meaning: str  # The name by which its role is found.
    sample: list[str]  # Some of its cells
    get: Callable[[list[str]], str] | None = None  # From a row of text, if it is not just its cell
    zero_is_undefined: bool = False
    is_quantity: bool = False  # Whether its unit is astropy's or pint's, and so surely a unit
    is_axis: bool = False  # Of a grid, so that its values are no observations

    @property
    def label(self) -> str | int:
        return self.name or self.position

    @property
    def is_speed(self) -> bool:
        return is_speed(self.meaning, self.unit)


def direction_role(index: int) -> str:
    return f"direction {index + 1}" if index else "direction"


def kind_of(role: str) -> str:
    """The same for all the directions."""
    return role.split()[0]


def _complete(
    columns: list[Column], asked: dict[str, Any], notes: list[str]
) -> tuple[dict[str, Any], bool]:
    """With True for each role that goes without saying; and whether they all do."""
    asked = {role: value for role, value in asked.items() if value is not None}
    if asked.get("direction") is ANY_DIRECTION:
        del asked["direction"]
        if not (roles := _default_roles(columns)):
            notes.append("No column is named like a direction or a position, so none was read.")
        asked = dict.fromkeys(roles, True) | asked
    for pair in (("lat", "lon"), ("u", "v")):
        if asked.keys() & pair:
            asked = dict.fromkeys(pair, True) | asked
    if "lat" in asked and asked.keys() & {"direction", "u"}:
        raise ValueError("Give direction, or lat and lon, not both.")
    if not asked.keys() <= {"weight", "response"}:
        return asked, False
    if not (roles := _default_roles(columns)):
        raise ValueError(
            "No column is named like a direction, or like a latitude and a longitude. "
            f"Give direction, or lat and lon, and linear. {_listing(columns)}"
        )
    return asked | dict.fromkeys(roles, True), True


def choose_columns(
    columns: list[Column], asked: dict[str, Any], notes: list[str]
) -> dict[str, Column]:
    """The column for each role. The extra role "speed" only serves to find the calms."""
    asked, automatic = _complete(columns, asked, notes)
    chosen: dict[str, Column] = {}
    for role, wanted in sorted(asked.items(), key=lambda pair: pair[0] != "response"):
        if wanted is not True:
            chosen[role] = _look_up(columns, wanted, kind_of(role))
            continue
        meaning = kind_of(role) if role != "linear" else "depth" if "lat" in asked else "speed"
        found = [c for c in _candidates(columns, meaning) if c is not chosen.get("response")]
        if found or role != "linear" or not (automatic or "u" in asked):
            chosen[role] = _only(found, columns, f"for {role}", kind_of(role))
            notes.append(f"Found {role} by name: {chosen[role].label!r}.")
    # One column may be two directions: the time of day and the time of year.
    uses = {(id(column), kind_of(role)) for role, column in chosen.items()}
    if len({identity for identity, _ in uses}) < len(uses):
        raise ValueError("One column was given for two roles. Give each its own.")

    weights = [c for c in _candidates(columns, "weight") if c not in chosen.values()]
    if weights and "weight" not in chosen:
        notes.append(f"If the rows are weighted by {weights[0].label!r}, give it as weight.")
    return chosen | _speed_for_calms(columns, chosen)


def _speed_for_calms(columns: list[Column], chosen: dict[str, Column]) -> dict[str, Column]:
    linear, speeds = chosen.get("linear"), _candidates(columns, "speed")
    if (linear and linear.is_speed) or "u" in chosen or len(speeds) != 1:
        return {}
    if any(column is speeds[0] for role, column in chosen.items() if role != "response"):
        return {}
    for direction in (column for role, column in chosen.items() if kind_of(role) == "direction"):
        # A wind's speed says nothing about the direction of the waves.
        score = rank(direction.meaning, "direction")
        is_wind = score == 3 or "dir" in fold(direction.meaning)
        if is_wind and 1 < score <= rank(speeds[0].meaning, "speed"):
            return {"speed": speeds[0]}
    return {}


def _moves(places: list[list[Column]]) -> bool:
    """A station's file repeats its position on every row."""
    return any(
        len({cell for cell in found[0].sample if kind(cell) == "number"}) > 1 for found in places
    )


def _default_roles(columns: list[Column]) -> list[str]:
    """Those of a direction or a position that are found by name; or none."""
    directions = _candidates(columns, "direction")
    places = [_candidates(columns, role) for role in ("lat", "lon")]
    is_track = all(places) and _moves(places) and not places[0][0].is_axis
    if directions and is_track and rank(places[0][0].meaning, "lat") > 1:
        raise ValueError(
            f"The file has both a direction ({directions[0].label!r}) and positions. "
            f"Give direction, or lat and lon. {_listing(columns)}"
        )
    if directions:
        return ["direction", "linear"]
    if all(_candidates(columns, role) for role in ("u", "v")) and not is_track:
        return ["u", "v"]
    return ["lat", "lon", "linear"] if all(places) else []


def _candidates(columns: list[Column], role: str) -> list[Column]:
    best = max((rank(column.meaning, role) for column in columns), default=0)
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
