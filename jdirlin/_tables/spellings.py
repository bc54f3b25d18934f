"""Angles that are not written as numbers: compass points, minutes and seconds, clocks and dates."""

import functools
import re
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jdirlin._base.times import as_datetimes, turns_of
from jdirlin._tables.cells import COMPASS, DIP, QUADRANT, SEXAGESIMAL, Spelling, compass_key, plain
from jdirlin._tables.columns import Column, kind_of
from jdirlin._tables.names import is_inclination, is_right_ascension

_CLOCK = re.compile(
    r"(?:^|[t ])(?P<hour>\d\d?)(?:[:h]|(?=\d\d ?(?:utc|z)$))(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?"
    r" ?(?:[a-z]{0,4}[-+][\d:]+|[a-z]{1,4})?$"
)
_PACKED = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:t?([0-2]\d)([0-5]\d)?([0-5]\d)?z?)?(?:\.0)?"
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH = rf"(?P<month>{_MONTHS.replace(' ', '|')})[a-z]*\.?"
_NAMED_DATES = (
    re.compile(rf"(?P<day>\d\d?)[-. ]*{_MONTH}[-, ]*(?P<year>\d{{4}})"),
    re.compile(rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})"),
)
_DATE = re.compile(r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})(?![\d/.])")


def _bearing(name: object, text: str) -> float | None:
    if quadrant := QUADRANT.fullmatch(text):  # As geologists write it: N30W
        angle = float(quadrant[2]) if quadrant[1] == "n" else 180 - float(quadrant[2])
        return angle if quadrant[3] == "e" else 360 - angle
    key = compass_key(text)
    if key not in COMPASS and any(
        key.translate(str.maketrans("oz", to)) in COMPASS for to in ("es", "ws")
    ):
        raise ValueError(
            f"Column {name!r} holds {text.upper()!r}, which is not an English compass point (O is "
            "east or west, by language). Convert the column to degrees, or list the word in "
            "missing."
        )
    return COMPASS.get(key)


def _sexagesimal(name: object, role: str, text: str) -> float | None:
    if lettered := re.fullmatch(r"([-+]?\d+)[hd] ?(\d+)m ?(?:([\d.]+)s)?", text):
        text = ":".join(filter(None, lettered.groups()))
    found = SEXAGESIMAL.fullmatch(text)
    if not found or not (found[3] or found[5] or found[1].isalpha()):
        return None
    side = (found[1] + found[5]).lstrip("+")
    if side.isalpha() and side not in {"lat": "ns", "lon": "ew"}[role]:
        raise ValueError(f"{role} is {name!r}, which holds {text!r}. Swap lat and lon.")
    degrees, minutes, seconds = (float((found[i] or "0").replace(",", ".")) for i in (2, 3, 4))
    if len(side) > 1 or max(minutes, seconds) > 60:
        return None
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in ("-", "s", "w") else 1)


def _dip(text: str) -> float | None:
    """The letters say only to which side of the strike."""
    return float(found[1]) if (found := DIP.fullmatch(text)) else None


def _as_iso(text: str) -> str:
    """2020013118, or 31 jan 2020 18:00, as 2020-01-31 18:00."""
    for named in filter(None, (form.match(text) for form in _NAMED_DATES)):
        month = _MONTHS.split().index(named["month"]) + 1
        return f"{named['year']}-{month}-{named['day']}{text[named.end() :]}"
    if not (found := _PACKED.fullmatch(text)):
        return text
    clock = " {}:{}:{}".format(*found.groups("00")[3:]) if found[4] else ""
    return "{}-{}-{}".format(*found.groups()[:3]) + clock


def _hour(text: str) -> float | None:
    """On the clock as it is written, whatever zone follows."""
    if not (found := _CLOCK.search(_as_iso(text))):
        return None
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    return (
        hour + int(found["minute"]) / 60 + float((found["second"] or "0").replace(",", ".")) / 3600
    )


def _month(is_day_first: bool, text: str) -> float | None:
    """On the scale of the months' numbers, so that the middle of January is 1."""
    if not (found := _DATE.match(_as_iso(text))):
        return None
    first, second, last = (int(found[i]) for i in (1, 3, 4))
    parts = (last, second, first) if is_day_first else (last, first, second)
    try:
        day = (
            date(first, second, last) if len(found[1]) == 4 else date(parts[0] or 2000, *parts[1:])
        )
    except ValueError:
        return None
    days = day.timetuple().tm_yday - 1 + (_hour(text) or 0) / 24
    return 0.5 + 12 * days / day.replace(month=12, day=31).timetuple().tm_yday


def _is_day_first(column: Column) -> bool:
    dates = [found for cell in column.sample if (found := _DATE.match(cell)) and len(found[1]) < 4]
    first, second = (any(int(found[i]) > 12 for found in dates) for i in (1, 3))
    if dates and first == second and (first or dates[0][2] != "."):
        raise ValueError(
            f"Column {column.label!r} holds {dates[0][0]!r}, in which the day or the month may "
            "come first. Write the dates as year-month-day."
        )
    return not second


def _of_times(unit: str, series: Any) -> NDArray:
    if series.dtype.kind == "m":  # Since midnight
        return np.asarray(series.dt.total_seconds() / 3600)
    times = as_datetimes(series)
    return 24 * turns_of(times, "day") if unit == "hours" else 0.5 + 12 * turns_of(times, "year")


def _as_times(column: Column, angles: str | None) -> Spelling | None:
    """If most cells are times: that of day if any has one, or else that of year."""
    cells = [_as_iso(plain(cell)) for cell in column.sample if re.search(r"\d", cell)]
    hours = [hour for hour in map(_hour, cells) if hour is not None]
    dates = sum(bool(_DATE.match(cell)) for cell in cells)
    if 2 * max(len(hours), dates) <= len(cells):
        return None
    unit = angles or ("hours" if any(hours) or not dates else "months")
    if not {"hours": hours, "months": dates}.get(unit):
        able = " or ".join(
            f'"{name}"' for name, some in (("hours", hours), ("months", dates)) if some
        )
        raise ValueError(
            f"Column {column.label!r} holds times, such as {cells[0]!r}. Set angles to {able}."
        )
    read = _hour if unit == "hours" else functools.partial(_month, _is_day_first(column))
    return Spelling(read, unit, functools.partial(_of_times, unit))


def spelling_of(role: str, column: Column, angles: str | None) -> Spelling:
    if kind_of(role) == "direction":
        return _as_times(column, angles) or Spelling(
            functools.partial(_bearing, column.label), "degrees"
        )
    if role in ("lat", "lon"):
        sample = " ".join(map(plain, column.sample))
        in_hours = re.search(r"\dh ?\d", sample) or (
            is_right_ascension(column.meaning) and not re.search(r"°|\dd", sample)
        )
        unit = "hours" if role == "lon" and in_hours else None
        return Spelling(functools.partial(_sexagesimal, column.label, role), unit)
    return Spelling(_dip) if is_inclination(column.meaning) else Spelling()
