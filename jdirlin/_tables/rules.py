"""Decide which numbers are measurements. Each rule marks the reasons in place and says so."""

import numpy as np
from numpy.typing import NDArray

from jdirlin._tables.cells import CALM, OUT_OF_RANGE, SENTINEL, ZERO_DIRECTION
from jdirlin._tables.columns import Column
from jdirlin._tables.rows import Cells

_NINES = [float("9" * n + tail) for n in range(2, 10) for tail in ("", ".9", ".99", ".999")]
_CODES = [*_NINES, 888, 990, 6999, 7777, 7999, 8888, 9900, 9990, 32766, 32767, 32768, 65535]
_SMALL_CODES = [-1, -9, -9.9, -9.99]  # Too plausible to be codes, unless nothing else is negative.
DEGREES_PER = {"degrees": 1.0, "radians": 180 / np.pi, "tens": 10.0}


def _is_code(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    size = np.abs(values)
    found = (size > 360) | ((size >= 99) & (size < 100))  # A quick pass that spares most angles.
    size = size[found]
    found[found] = np.isin(size, _CODES) | (size >= 1e20)
    return found


def mark(
    cells: Cells, where: NDArray[np.bool_], reason: int, name: object, notes: list[str]
) -> None:
    """Give a reason to the cells that have none yet, and name their values."""
    values, reasons = cells
    where = where & (reasons == 0)
    if where.any():
        reasons[where] = reason
        distinct = np.unique(values[where])
        shown = ", ".join(f"{v:.10g}" for v in distinct[:4]) + ", ..." * (len(distinct) > 4)
        why = (
            "a code for missing (see the option missing)" if reason == SENTINEL else "out of range"
        )
        notes.append(f"Column {name!r} has {where.sum()} cell(s) of {shown}, dropped as {why}.")


def check_linear(cells: Cells, column: Column, guess: bool, notes: list[str]) -> None:
    """A code is a sentinel only far outside the other values: a depth of 99 km is real."""
    values, reasons = cells
    if not guess:
        return
    codes = _is_code(values) & (reasons == 0)
    rest = values[(reasons == 0) & ~codes]
    if column.is_speed:
        rest = rest[rest >= 0]
    low, high = (rest.min(), rest.max()) if rest.size else (0.0, 0.0)
    for code, count in zip(*np.unique(values[codes], return_counts=True), strict=True):
        edge = max(high, 0) if code > 0 else max(-low, 0)
        if abs(code) > edge * (1.25 if count > 2 else 2) or (column.unit == "m/s" and code > edge):
            mark(cells, values == code, SENTINEL, column.label, notes)
        elif abs(code) > edge or (count > 2 and count > 0.05 * len(values)):
            notes.append(
                f"Column {column.label!r} has {count} cell(s) of {code:g}, which were kept; "
                "list the value in missing if it is a code."
            )
    if rest.size > 10:
        for edge, others in ((low, rest[rest > low]), (high, rest[rest < high])):
            if not others.size or (spread := np.ptp(others)) == 0:
                continue
            lone = edge in _SMALL_CODES and others.min() >= 0
            if lone or np.abs(others - edge).min() > 3 * spread:
                notes.append(
                    f"Column {column.label!r} holds {edge:g}, apart from its other values. "
                    "It was kept; list it in missing if it is a code."
                )


def check_sign(cells: Cells, column: Column, guess: bool, notes: list[str]) -> None:
    """Speeds and weights are never negative."""
    values = cells[0]
    if guess:
        mark(cells, (values < 0) & _is_code(values), SENTINEL, column.label, notes)
    mark(cells, values < 0, OUT_OF_RANGE, column.label, notes)


def _angle_unit(column: Column) -> str | None:
    unit = (column.unit or "").casefold()
    if unit.startswith("rad"):
        return "radians"
    if unit.startswith(("10s", "10's", "tens")):
        return "tens"
    return "degrees" if unit.startswith(("deg", "°", "grad")) else None


def check_direction(
    cells: Cells, column: Column, angles: str | None, guess: bool, notes: list[str]
) -> None:
    """Convert to degrees and check the range, since 999 would wrap to a plausible 279."""
    values, reasons = cells
    name, codes = column.label, _is_code(values)
    rest = values[(reasons == 0) & ~codes]
    angles = angles or _angle_unit(column) or _guess_angles(rest, name, notes)
    turn = 360 / DEGREES_PER[angles]
    slack = 0.02 if angles == "radians" else 0.0  # 2 pi may be rounded to 6.3.
    negative = np.unique(rest[(rest < 0) & (rest >= -turn / 2 - slack)])
    only_codes = len(negative) == 1 and negative[0] in _SMALL_CODES and angles != "radians"
    upper = (rest > turn / 2 + slack) & (rest <= turn + slack)
    signed = len(negative) > 0 and not (only_codes and guess) and not upper.any()
    outside = (values > turn + slack) | (values < (-turn / 2 - slack if signed else 0))
    if guess:
        mark(cells, outside & (codes | np.isin(values, _SMALL_CODES)), SENTINEL, name, notes)
    _refuse_many(
        cells, outside, f"Column {name!r} is not a direction in {angles}", "column, or set angles"
    )
    mark(cells, outside, OUT_OF_RANGE, name, notes)
    if signed:
        notes.append(f"Column {name!r} has negative angles, read as anticlockwise from north.")
    if angles == "tens":
        notes.append(f"Column {name!r} was read in tens of degrees.")
    values[reasons != 0] = np.nan
    values *= DEGREES_PER[angles]


def _guess_angles(values: NDArray[np.float64], name: object, notes: list[str]) -> str:
    values = values[np.abs(values) <= 360]
    if not values.size:
        return "degrees"
    largest, whole = np.abs(values).max(), bool((values == np.round(values)).all())
    if not whole and np.mean(np.abs(values) > 6.3) < 0.01:
        notes.append(
            f"Column {name!r} stays within 2 pi, so it was read as radians; set angles if not."
        )
        return "radians"
    if whole and largest == 36 and len(np.unique(values)) > 8:
        raise ValueError(
            f"Column {name!r} holds whole numbers up to 36, which may be tens of degrees. "
            'Set angles to "tens" or "degrees".'
        )
    if largest <= 36:
        notes.append(
            f"Column {name!r} stays within {largest:g} and was read as degrees; "
            "set angles if it is in another unit."
        )
    return "degrees"


def _refuse_many(cells: Cells, outside: NDArray[np.bool_], claim: str, remedy: str) -> None:
    values, reasons = cells
    wrong = values[outside & (reasons == 0)]
    if len(wrong) > max(2, 0.2 * np.count_nonzero(reasons == 0)):
        raise ValueError(
            f"{claim}: {len(wrong)} values, such as {wrong[0]:g}, are out of range. "
            f"Choose another {remedy} or missing."
        )


def check_position(
    cells: Cells, column: Column, role: str, angles: str | None, guess: bool, notes: list[str]
) -> None:
    """Convert a latitude or a longitude to degrees, and check its range."""
    values, reasons = cells
    name, codes = column.label, _is_code(values)
    angles = angles or _angle_unit(column)
    rest = np.abs(values[(reasons == 0) & ~codes])
    if not angles and role == "lon" and rest.size and rest.max() <= 6.3:
        notes.append(
            f"Column {name!r} stays within 2 pi but was read as degrees; set angles if not."
        )
    scale = DEGREES_PER[angles or "degrees"]
    limit = ((90 if role == "lat" else 360) + (0.01 if angles == "radians" else 0)) / scale
    outside = np.abs(values) > limit
    if guess:
        mark(cells, outside & codes, SENTINEL, name, notes)
    swapped = values[outside & (reasons == 0) & (np.abs(values) <= 360 / scale)]
    if swapped.size:
        raise ValueError(
            f"Column {name!r} holds {swapped[0]:g}, but a latitude lies within 90 degrees. "
            "Swap lat and lon, or list the value in missing."
        )
    _refuse_many(
        cells, outside, f"Column {name!r} is not {role} in degrees", "column, or set angles"
    )
    mark(cells, outside, OUT_OF_RANGE, name, notes)
    values[reasons != 0] = np.nan
    values *= scale
    unit = (column.unit or "").casefold()
    if role == "lon" and (unit.endswith("west") or unit in ("w", "°w", "deg w", "degw")):
        if (values < 0).any():
            raise ValueError(f"Column {name!r} is marked west and has signs too. Rename it.")
        values *= -1
        notes.append(f"Column {name!r} counts westwards, so its sign was changed.")


def looks_like_speed(linear: Cells, direction: Cells) -> bool:
    """Whether an unnamed column is 0 just where the direction is, as calms are written."""
    values = linear[0][linear[1] == 0]
    still = (linear[0] == 0) & (linear[1] == 0)
    if not still.any() or values.min() < 0:
        return False
    return bool(np.mean((direction[0][still] == 0) | (direction[1][still] != 0)) > 0.9)


def mark_calms(reasons: NDArray[np.uint8], speed: Cells, calm: float) -> None:
    """A calm has no direction, whatever that cell holds, so this reason comes before others."""
    reasons[((speed[1] == 0) & (speed[0] <= calm)) | (speed[1] == CALM)] = CALM


def check_zeros(
    reasons: NDArray[np.uint8],
    degrees: NDArray[np.float64],
    column: Column,
    zero_is_north: bool | None,
    notes: list[str],
) -> None:
    """Drop directions of 0 where they mean "undefined", and point out a suspect pile of them."""
    zeros = (degrees == 0) & (reasons == 0)
    count = int(zeros.sum())
    if not count or zero_is_north:
        return
    if zero_is_north is not None or column.zero_is_undefined:
        reasons[zeros] = ZERO_DIRECTION
        if zero_is_north is None:
            notes.append(
                f"Dropped {count} row(s) with direction 0, which in this format means calm or "
                "variable; zero_is_north keeps them."
            )
        return
    others, counts = np.unique(degrees[(reasons == 0) & ~zeros], return_counts=True)
    nearest = counts[np.argsort(np.abs((others + 180) % 360 - 180))[:4]]
    usual = nearest.mean() if nearest.size else 0
    if count > 1 and count > 1.5 * usual + np.sqrt(usual) - 1:
        notes.append(
            f"{count} directions are exactly 0, more than those beside north, and were read as "
            "north. If they are calms, set calm or zero_is_north=False."
        )
