"""The reader's public face."""

import dataclasses
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import IO, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jdirlin._base.records import Points
from jdirlin._tables import rules
from jdirlin._tables.cells import CALM, REASONS, SENTINEL, Parser, decimal_mark
from jdirlin._tables.columns import Column, choose_columns
from jdirlin._tables.layout import Layout, find_layout
from jdirlin._tables.names import rank
from jdirlin._tables.rows import Body, Cells
from jdirlin._tables.source import open_text

_HEAD = 4 * 2**20  # Characters searched for the start of the table.


class Table(NamedTuple):
    """The usable rows of a file, and an account of the rest.

    Attributes:
        data: NumPy float64 arrays. ``x`` is (east, north) for a compass bearing, and
            ``(cos lat cos lon, cos lat sin lon, sin lat)`` on the globe. ``z`` has shape ``(n,)``.
        weights: Shape ``(n,)``, as in the file, or ``None``.
        rows_read: The lines below the header that are not empty.
        rows_used: ``rows_read`` less all of ``dropped``.
        dropped: The number of rows by reason, for the reasons that occurred.
        columns: The name of the column in each role (``direction``, ``lat``, ``lon``, ``linear``,
            ``weight``), or its position if it has no name.
        units: The file's unit by role, where it states one.
        z_is_speed: Whether ``z`` is a speed, and so bounded below by 0.
        notes: A sentence for each guess, and for all else that the user should know.

    Example:
        >>> import io
        >>> table = jd.read_table(io.StringIO("dir,speed (m/s)\\n90,3.5\\n0,0\\n"))
        >>> table.rows_used, dict(table.dropped), table.units["linear"]
        (1, {'calm': 1}, 'm/s')
    """

    data: Points
    weights: NDArray[np.float64] | None
    rows_read: int
    rows_used: int
    dropped: Mapping[str, int]
    columns: Mapping[str, str | int]
    units: Mapping[str, str]
    z_is_speed: bool
    notes: tuple[str, ...]


class Options(NamedTuple):
    """Those of :func:`read_table` that name no column."""

    calm: float | None
    zero_is_north: bool | None
    missing: Iterable[float | str] | None
    angles: str | None
    header: int | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None


def read_table(
    file: str | os.PathLike[str] | IO[Any],
    *,
    direction: str | int | None = None,
    lat: str | int | None = None,
    lon: str | int | None = None,
    linear: str | int | None = None,
    weight: str | int | None = None,
    calm: float | None = None,
    zero_is_north: bool | None = None,
    missing: Iterable[float | str] | None = None,
    angles: Literal["degrees", "radians", "tens"] | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read directions or positions, and a linear value, from a text table or a workbook.

    A column is a name in any case, a position from 0, or ``True`` to find it by its name. If none
    of ``direction``, ``lat``, ``lon`` and ``linear`` is given they are all found by name;
    otherwise only those given are read. Every other option left at ``None`` is worked out from
    the file. Show the result's ``notes`` and ``dropped`` to the user.

    Args:
        file: A path, ``"-"`` for standard input, or an open file. It may be gzipped or zipped.
        direction: The column of compass bearings or compass points.
        lat: The column of latitudes.
        lon: The column of longitudes.
        linear: The column of speeds, depths or other values.
        weight: The column of weights.
        calm: Drop rows whose speed is at most this, in the file's unit. The default is 0 where
            there is a direction and a speed. A negative value keeps the calms.
        zero_is_north: Whether a direction of 0 is north, or undefined and dropped.
        missing: The numbers and words that mean "missing". They replace the guessed sentinels,
            so ``()`` keeps a value of 999.
        angles: The unit of the angles; ``"tens"`` is tens of degrees.
        header: The line of the column names, from 1, or 0 if there is none.
        separator: The character between cells; ``" "`` is any run of white space.
        decimal: The decimal mark.
        encoding: The name of the text's encoding.
        sheet: The name of a workbook's sheet, or its position from 0.

    Returns:
        The usable rows, with an account of the rest.

    Raises:
        ValueError: The file is ambiguous, has no usable row, or is over 20 million lines or 4 GiB
            unpacked (a workbook: 256 MiB).
        OSError: The file cannot be opened.

    Example:
        >>> import io
        >>> file = io.StringIO("Mast 4\\nWD;WS\\nE;3,5\\n999;2,0\\n180;6,0\\n")
        >>> table = jd.read_table(file, direction="wd", linear="ws")
        >>> table.data.z.tolist(), dict(table.dropped)
        ([3.5, 6.0], {'sentinel': 1})
    """
    asked = {"direction": direction, "lat": lat, "lon": lon, "linear": linear, "weight": weight}
    options = Options(
        calm, zero_is_north, missing, angles, header, separator, decimal, encoding, sheet
    )
    return read_columns(file, asked, options)[0]


def read_columns(
    file: str | os.PathLike[str] | IO[Any], asked: dict[str, Any], options: Options
) -> tuple[Table, NDArray[np.float64] | None]:
    """The table; and the column of the further role "response", if that is asked for."""
    calm, zero_is_north, missing, angles, header, separator, decimal, encoding, sheet = options
    _check_options(calm, angles, header, separator, decimal)
    numbers, words = _split_missing(missing)
    notes: list[str] = []
    with open_text(file, encoding, sheet, notes) as text:
        head = text.readlines(_HEAD)
        head[:1] = [line.lstrip("\ufeff") for line in head[:1]]
        wanted = [name for name in asked.values() if isinstance(name, str) and not name.isdecimal()]
        layout = find_layout(head, separator, header, wanted, notes)
        columns = choose_columns(layout, asked, notes)
        parsers = {r: _parser(r, c, layout, decimal, words) for r, c in columns.items()}
        body = Body(layout, columns, notes)
        cells = body.read(head[layout.start :], text, parsers)

    for role, parser in parsers.items():
        if parser.units:
            columns[role] = dataclasses.replace(columns[role], unit=parser.units.pop())
        if parser.has_commas and not decimal:
            notes.append(f"Column {parser.name!r} was read with decimal commas.")
        if parser.examples:
            notes.append(f"Column {parser.name!r} has text that was dropped: {parser.examples}.")
        if parser.has_letters:
            if angles not in (None, "degrees"):
                raise ValueError(f"Column {parser.name!r} holds compass points. Leave angles out.")
            angles = "degrees"
        cells[role][1][np.isin(cells[role][0], numbers)] = SENTINEL
    reasons, z_is_speed = _apply_rules(cells, columns, calm, angles, missing is None, notes)
    if "direction" in cells:
        rules.check_zeros(
            reasons, cells["direction"][0], columns["direction"], zero_is_north, notes
        )
    columns.pop("speed", None)
    response = cells["response"][0][reasons == 0] if "response" in cells else None
    return _table(cells, columns, reasons, body.skipped, z_is_speed, notes), response


def _check_options(calm: Any, angles: Any, header: Any, separator: Any, decimal: Any) -> None:
    is_number = isinstance(calm, int | float | np.number) and not isinstance(calm, bool)
    if calm is not None and not (is_number and math.isfinite(calm)):
        raise ValueError(f"calm must be a finite speed, not {calm!r}.")
    if angles not in (None, *rules.DEGREES_PER):
        raise ValueError(f"angles must be one of {list(rules.DEGREES_PER)}, not {angles!r}.")
    if header is not None and not (isinstance(header, int) and header >= 0):
        raise ValueError(f"header must be a line number from 1, or 0 for none, not {header!r}.")
    if separator is not None and (len(str(separator)) != 1 or separator in ("\r", "\n", '"')):
        raise ValueError(f"separator must be one character, such as ';', not {separator!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}.')


def _split_missing(missing: Any) -> tuple[list[float], set[str]]:
    numbers, words = [], set()
    if missing is None or isinstance(missing, str | int | float):
        missing = () if missing is None else [missing]
    for value in missing:
        try:
            numbers.append(float(value))
        except (TypeError, ValueError):
            words.add(str(value))
    return numbers, words


def _parser(
    role: str, column: Column, layout: Layout, decimal: str | None, words: set[str]
) -> Parser:
    own = (column.get(row) for row in layout.sample if len(row) > column.position)
    mark = decimal or decimal_mark(own) or decimal_mark(chain(*layout.sample)) or "."
    return Parser(str(column.label), role, mark, decimal is not None, words)


def _apply_rules(
    cells: dict[str, Cells],
    columns: dict[str, Column],
    calm: float | None,
    angles: str | None,
    guess: bool,
    notes: list[str],
) -> tuple[NDArray[np.uint8], bool]:
    """Each row's reason for being dropped, and whether the linear column is a speed."""
    for role, column in columns.items():
        if role == "direction":
            rules.check_direction(cells[role], column, angles, guess, notes)
        elif role in ("lat", "lon"):
            rules.check_position(cells[role], column, role, angles, guess, notes)
        elif role == "weight":
            rules.check_sign(cells[role], column, guess, notes)
        else:  # A speed that only serves to find the calms drops no other row.
            rules.check_linear(cells[role], column, guess, [] if role == "speed" else notes)

    linear = columns.get("linear")
    is_speed = bool(linear and linear.is_speed)
    if linear and is_speed:
        values, valid = cells["linear"][0], cells["linear"][1] == 0
        if not rank(linear.meaning, "speed") or len(np.unique(values[valid & (values < 0)])) > 5:
            is_speed = not (values[valid] < 0).any()  # A signed velocity has the same unit.
    elif linear and "speed" not in cells:
        is_speed = calm is not None and calm >= 0
        if calm is None and "direction" in cells:
            is_speed = rules.looks_like_speed(cells["linear"], cells["direction"])
            zeros = np.count_nonzero(cells["linear"][0] == 0)
            if is_speed:
                notes.append(
                    f"Column {linear.label!r} is 0 as in calms, so it was taken for a speed."
                )
            elif zeros and not (cells["linear"][0][cells["linear"][1] == 0] < 0).any():
                notes.append(f"Kept {zeros} zero(s) of {linear.label!r}; if calms, set calm=0.")
    speed = "linear" if is_speed else "speed" if "speed" in cells else None
    if is_speed:
        rules.check_sign(cells["linear"], columns["linear"], guess, notes)
    if speed is None and calm is not None and calm >= 0:
        raise ValueError("calm needs a speed. Give the column of speeds as linear.")

    reasons = np.zeros_like(next(iter(cells.values()))[1])
    for role in ("response", "weight", "linear", "lon", "lat", "direction"):
        if role in cells:
            reasons = np.where(cells[role][1], cells[role][1], reasons)
    threshold = 0 if calm is None else calm
    if calm is None and is_speed and {"weight", "direction"} <= cells.keys():
        # One row for each direction is a table of sectors, where a mean speed of 0 is no calm.
        still = np.count_nonzero(cells["linear"][0] == 0)
        if still and len(np.unique(cells["direction"][0])) == len(reasons):
            threshold = -1
            notes.append(f"Kept {still} weighted sector(s) of speed 0; calm=0 drops them.")
    if speed and threshold >= 0 and ("direction" in cells or calm is not None):
        if speed == "speed":  # Only its calms matter, not its faults.
            cells[speed][1][cells[speed][0] < 0] = SENTINEL
        rules.mark_calms(reasons, cells[speed], threshold)
        if count := np.count_nonzero(reasons == CALM):
            result = "regression" if "response" in cells else "density"
            notes.append(
                f"The {result} leaves out {count} calm row(s), {count / len(reasons):.1%} of "
                f"all, where column {columns[speed].label!r} is at most {threshold:g}."
            )
    return reasons, is_speed


def _table(
    cells: dict[str, Cells],
    columns: dict[str, Column],
    reasons: NDArray[np.uint8],
    skipped: Counter[str],
    z_is_speed: bool,
    notes: list[str],
) -> Table:
    counts = {name: int(np.count_nonzero(reasons == i)) for i, name in enumerate(REASONS)}
    used = counts.pop("")
    dropped = dict(Counter(counts) + skipped)
    labels = {role: column.label for role, column in columns.items()}
    if not used:
        why = ", ".join(f"{count} {reason}" for reason, count in dropped.items())
        raise ValueError(
            f"No row is usable in the columns {list(labels.values())}: {why}. "
            "Choose other columns, or set calm or missing."
        )
    keep = reasons == 0
    kept = {role: cells.pop(role)[0][keep] for role in columns}
    if "weight" in kept and not kept["weight"].any():
        raise ValueError(f"Every weight in {labels['weight']!r} is 0. Choose another column.")
    x = None
    if "direction" in kept:
        bearing = np.radians(kept.pop("direction") % 360)  # So that 0 and 360 are one point.
        x = np.stack([np.sin(bearing), np.cos(bearing)], axis=-1)
    elif "lat" in kept:
        lat, lon = np.radians(kept.pop("lat")), np.radians(kept.pop("lon") % 360)
        x = np.stack([np.cos(lon), np.sin(lon), np.sin(lat)], axis=-1)
        x[:, :2] *= np.cos(lat)[:, None]
    return Table(
        data=Points(x=x, z=kept.get("linear")),
        weights=kept.get("weight"),
        rows_read=used + sum(dropped.values()),
        rows_used=used,
        dropped=dropped,
        columns=labels,
        units={role: column.unit for role, column in columns.items() if column.unit},
        z_is_speed=z_is_speed,
        notes=tuple(notes),
    )
