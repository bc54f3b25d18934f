"""Find the table in the first lines of a file: its separator, header, units and first row."""

import csv
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import pairwise

from jdirlin._tables.cells import UNIT, kind
from jdirlin._tables.formats import refuse_known
from jdirlin._tables.names import fold, is_known, same_name

COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|!)[#%!]*")
_SEPARATORS = ("\t", ";", "|", ",", " ")  # The earlier, the less likely inside a cell.
_PROBES = 300
_TIMES_ALONE = 0.01  # What a row that has times but no number counts for, in numbers


@dataclass
class Layout:
    """Where the table is. Lines count from 0."""

    separator: str
    width: int  # The usual number of cells in a row.
    start: int
    names: list[str]  # Empty where a column has none.
    units: list[str]
    above: list[str]  # Every line before the first row.
    sample: list[list[str]]
    cuts: list[int] | None = None  # Where cells meet, if only their position tells them apart.

    def cells(self, position: int) -> list[str]:
        """Of one column, in the sample."""
        return [row[position] for row in self.sample if len(row) > position]


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [" ".join(cell.split()) for cell in cells]


def cut(line: str, cuts: list[int]) -> list[str]:
    """The cells of a fixed-width line, or the line whole if a value lies across a cut."""
    line = line.rstrip()
    if any(at < len(line) and " " not in line[at - 1 : at + 1] for at in cuts):
        return [line]
    return [line[a:b].strip() for a, b in pairwise([0, *cuts, None])]


def overflows(row: list[str], width: int) -> bool:
    """Whether cells past the last name show a shift, and not a repeated group (agency, value)."""
    extra = [kind(cell) for cell in row[width:]]
    if not "".join(row[width:]).strip():
        return False
    for size in range(2, min(width, len(extra) + 1)):
        group = [kind(cell) for cell in row[width - size : width]]
        if {"word", "number"} <= set(group) and extra == group * (len(extra) // size):
            return False
    return True


def is_empty(line: str) -> bool:
    return not line.strip(' \t\n,;|"`\x1a\x00')


def find_layout(
    lines: list[str], separator: str | None, header: int | None, wanted: list[str], notes: list[str]
) -> Layout:
    """Lay out the table. ``header`` is a line number from 1, or 0 for none."""
    lines = _join_quoted(lines)
    if all(map(is_empty, lines)):
        raise ValueError("The file is empty. Export or download it again.")
    if header is None:
        refuse_known("\n".join(lines[:5]))
    live = [i for i, s in enumerate(lines) if not is_empty(s) and not COMMENT.match(s)]
    live = [i for i in live if i >= (header or 0)]
    if header and not live:
        raise ValueError(f"There are no rows below line {header}. Set header to the names' line.")
    separator, rows = _find_separator(lines, live, separator)
    width = len(next(iter(rows.values())))
    looks = [_look(column) for column in zip(*rows.values(), strict=True)]
    start = _first_row(lines, live, separator, looks, sorted(rows)[len(rows) // 2])
    if header is None:
        at = _find_header(lines, start, separator, looks, wanted)
    else:
        at = header - 1 if header else None

    names: list[str] = []
    units: list[str] = []
    if at is not None:
        names = _header_cells(lines[at], separator, width)
        for i in range(at + 1, start):
            cells = _header_cells(lines[i], separator, width)
            if _is_units(cells):
                units = units or [cell.strip("()[]") for cell in cells]
            elif i in live and (
                any(kind(c) in ("number", "stamp") and c[-1].isdigit() for c in cells)
                or all(kind(c) == "gap" and not re.fullmatch(r"[-=_+:]{3,}|", c) for c in cells)
            ):
                start = i  # An odd first row is still a row, to be used or counted.
                break
    body = [lines[i] for i in live if i >= start]
    body = body[:: len(body) // _PROBES + 1]
    if (units or len(names) > 3) and _is_heights([split(line, separator) for line in body]):
        notes.append(f"Line {start + 1}, {body[0][:40]!r}, was taken for heights, not for a row.")
        start, body = start + 1, body[1:]
    layout = Layout(separator, width, start, names, units, lines[:start], [])
    if separator == " ":
        _align(layout, body, None if at is None else lines[at], notes)
    layout.sample = [cut(s, layout.cuts) if layout.cuts else split(s, separator) for s in body]
    if layout.names and not layout.cuts:
        _check_header(layout, rows, at or 0)
    if layout.names and separator != " ":
        repeats = any(any(cells[len(layout.names) :]) for cells in rows.values())
        layout.width = len(layout.names) if repeats else layout.width
    size = max(layout.width, len(layout.names))
    layout.names += [""] * (size - len(layout.names))
    layout.units = (layout.units + [""] * size)[:size]
    if start > (header or at is not None):
        where = "There is no header" if at is None else f"The header is line {at + 1}"
        notes.append(f"{where}, and the rows start at line {start + 1}; no row above is used.")
    return layout


def _join_quoted(lines: list[str]) -> list[str]:
    """Move the rest of a quoted cell up to its first line, keeping the numbers of the lines."""
    lines = [line.rstrip("\n") for line in lines]
    for i, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t|]) ?"[^"]*$', line.replace('""', "")):
            for j in range(i + 1, min(i + 6, len(lines))):
                if lines[j].count('"') % 2:
                    lines[i : j + 1] = [" ".join(lines[i : j + 1])] + [""] * (j - i)
                    break
    return lines


def _find_separator(
    lines: list[str], live: list[int], given: str | None
) -> tuple[str, dict[int, list[str]]]:
    """The separator, and some rows of the width that holds the most numbers, by line."""
    probes = sorted({*live[:: len(live) // _PROBES + 1], *live[-20:]})
    found = {}
    for separator in [given] if given else _SEPARATORS:
        groups: dict[int, dict[int, list[str]]] = defaultdict(dict)
        scores: dict[int, float] = defaultdict(float)
        for i in probes:
            cells = split(lines[i], separator)
            if len(cells) == 1 and separator != " " and not given:
                continue
            kinds = list(map(kind, cells))
            if numbers := kinds.count("number") or _TIMES_ALONE * any(map(_is_time, cells)):
                groups[len(cells)][i] = cells
                # Neither prose nor one long line of metadata should outweigh the table.
                prose = separator == " " and kinds.count("word") > 2 * numbers
                scores[len(cells)] += 0.001 if prose else min(numbers, 8)
        if scores:
            width, score = max(scores.items(), key=lambda item: item[1])
            found[separator] = (score, groups[width], {i for g in groups.values() for i in g})
    if not found:
        raise ValueError(
            "The file has no rows of numbers. Check that it holds data, or set separator."
        )
    best = max(found.values(), key=lambda entry: entry[0])[1].keys()
    separator = next(s for s in found if len(found[s][2] & best) >= 0.6 * len(best))
    if separator == "," and " " in found and not given:
        # The commas may be decimal marks in a table that spaces divide, or in a single column.
        tokens = [lines[i].split() for i in found[","][1]]
        title = lines[min(found[","][2] | found[" "][2]) - 1]
        alone = min(found[" "][2]) > 0 and bool(re.fullmatch(r"[^\s,]+( ?[(\[].*[)\]])?", title))
        named = not COMMENT.match(title) and bool(re.search(r"[^\d\s],", title))
        if not named and all(
            (len(row) > 1 or alone)
            and all(re.fullmatch(r"[-+]?\d+,\d+", t) for t in row if "," in t)
            for row in tokens
        ):
            separator = " "
    return separator, found[separator][1]


def _is_time(cell: str) -> bool:
    return kind(cell) == "stamp" and bool(re.search(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d", cell))


def _look(column: tuple[str, ...]) -> str:
    kinds = Counter(kind(cell) for cell in column)
    return (
        max(("number", "stamp", "word"), key=kinds.__getitem__) if set(kinds) - {"gap"} else "gap"
    )


def _fit(cells: list[str], looks: list[str]) -> tuple[int, int]:
    """How many cells are values, and how many are words, where the table has values."""
    kinds = [kind(c) for c, look in zip(cells, looks, strict=False) if look in ("number", "stamp")]
    return kinds.count("number") + kinds.count("stamp"), kinds.count("word")


def _first_row(
    lines: list[str], live: list[int], separator: str, looks: list[str], inside: int
) -> int:
    """The first row of the table that holds the line ``inside``."""
    start, rows = None, 0
    titles: set[frozenset[str]] = set()
    for i in live:
        if i > inside or (rows > 500 and titles):
            break
        cells = split(lines[i], separator)
        values, words = _fit(cells, looks)
        labelled = looks[0] in ("number", "stamp") and kind(cells[0]) == "word"
        title = frozenset(map(fold, cells))
        known = bool(words) and any(map(is_known, cells))
        fits = values and values >= words and 2 * len(cells) > len(looks)
        if fits and not (labelled or known or _is_units(cells)):
            start, rows = i if start is None else start, rows + 1
        elif words > values and len(set(cells)) > len(looks) / 2 and title not in titles:
            # What looked like rows above a header was metadata.
            opens = (not titles and rows < 50) or is_empty(lines[i - 1])
            if known or (opens and not values and len(cells) == len(looks) > 1):
                start, rows = None, 0
            titles.add(title)
    return inside if start is None else start


def _header_cells(line: str, separator: str, width: int) -> list[str]:
    if marker := COMMENT.match(line):
        line = line[marker.end() :]
    cells = split(line, separator)
    if separator == " " and width == 1:
        return [line.strip().strip('"')]
    others = [re.split(r"\s{2,}|\t", line.strip()), re.findall(r"\S+(?: [(\[].*?[)\]])?", line)]
    others = [split(line, s) for s in ",;"] + others + [line.split()]
    if separator == " ":
        return next((c for c in [*others[:2], cells, *others[2:]] if len(c) == width), cells)
    if len(cells) == 1 and (marker or any(map(is_known, line.split()))):
        return next((c for c in others if len(c) == width), cells)
    return cells


def _is_units(cells: list[str]) -> bool:
    filled = [cell.strip("()[]") for cell in cells if cell.strip("-")]
    units = sum(bool(UNIT.fullmatch(cell)) and cell not in ("M", "S") for cell in filled)
    has_numbers = any(re.fullmatch(r"[-+]?[\d.,]+", cell) and cell != "1" for cell in filled)
    return (
        units > 0
        and 4 * units >= len(filled)
        and not has_numbers
        and not any(is_known(cell) for cell in filled)
    )


def _is_heights(rows: list[list[str]]) -> bool:
    """Whether the first row gives instruments' heights: a few whole numbers, unlike the data."""
    first, *others = rows
    numbers = [cell for cell in first if kind(cell) == "number"]
    if len(others) < 3 or not all(
        re.fullmatch(r"[1-9]\d{0,2}(\.0)?( ?m)?", cell) for cell in numbers
    ):
        return False
    if not 0 < len(set(numbers)) <= len(numbers) / 2 or "stamp" in map(kind, first):
        return False
    unlike = 0
    for cell, column in zip(first, zip(*others, strict=False), strict=False):
        values = [float(each) for each in column if re.fullmatch(r"-?\d+\.?\d*", each)]
        if cell in numbers and values:
            unlike += 2 * (float(cell.rstrip(" m")) > 2 * max(values))
            unlike += "." not in cell and all("." in each for each in column)
    return unlike >= 2


def _find_header(
    lines: list[str], start: int, separator: str, looks: list[str], wanted: list[str]
) -> int | None:
    """The line above the rows that reads most like their names."""
    width, best, scores = len(looks), None, []
    for i in [i for i in range(start) if not is_empty(lines[i])][-30:]:
        cells = _header_cells(lines[i], separator, width)
        values, words = _fit(cells, looks)
        known = any(same_name(w, c) for w in wanted for c in cells) or any(map(is_known, cells))
        filled = {cell for cell in cells if re.search(r"\w", cell)}
        if not known and (not words or values > words or _is_units(cells)):
            continue
        if len(cells) == width or (known and len(filled) >= width / 2):
            whole = len(filled) > 0.6 * sum(look != "gap" for look in looks)
            fits = 2 * (len(cells) == width) + (separator != " " and len(cells) > width)
            prose = any(c.endswith((":", "=")) for c in cells[:2])
            scores.append((whole and not prose, known and not prose, fits, len(filled), i))
    if scores:
        best = max(scores)[-1]
    return best


def _align(layout: Layout, body: list[str], header: str | None, notes: list[str]) -> None:
    """Cut by position where counting words would put a value under the wrong name."""
    counts = {len(split(line, " ")) for line in body}
    if counts == {layout.width} and len(layout.names) in (0, layout.width):
        return
    rows = [s for s in body if 3 * sum(kind(c) == "number" for c in s.split()) >= layout.width / 2]
    title = COMMENT.sub(lambda m: " " * len(m[0]), header, 1) if header else ""
    title = title if header is None or COMMENT.match(header) else header
    inked = {i for line in rows for i, letter in enumerate(line) if letter != " "}
    named = {i for i, letter in enumerate(title) if letter != " "}
    mask = "".join("x" if i in inked | named else " " for i in range(max(inked | named | {0}) + 1))
    spans: list[tuple[int, int]] = []
    for run in re.finditer("x+", mask):
        # A word with nothing below it belongs to the name one space away.
        joined = spans and run.start() - spans[-1][1] == 1 and spans[-1][1] - 1 in named
        if joined and any(inked.isdisjoint(range(*span)) for span in (spans[-1], run.span())):
            spans[-1] = (spans[-1][0], run.end())
        else:
            spans.append(run.span())
    cuts = [(a[1] + b[0] + 1) // 2 for a, b in pairwise(spans)]
    cells = [cell.split() for line in rows for cell in cut(line, cuts)]
    if not cuts or any(len(c) > 1 and all(kind(t) == "number" for t in c) for c in cells):
        return
    layout.cuts, layout.width = cuts, len(spans)
    layout.names = cut(title, cuts) if title else []
    units = [cut(line, cuts) for line in layout.above[-3:]]
    layout.units = next(([c.strip("#()[]") for c in u] for u in units if _is_units(u)), [])
    notes.append("The columns were told apart by their position on the line.")


def _check_header(layout: Layout, rows: dict[int, list[str]], at: int) -> None:
    """Refuse names that cannot be matched to cells: a shift by one would pass unseen."""
    count = len(layout.names)
    if layout.separator == " " and layout.width == count + 1:
        # One name stands for a date and a time of day.
        times = [j for j, c in enumerate(next(iter(rows.values()))) if re.match(r"\d\d?:\d\d", c)]
        if times and times[0] and re.search("date|time", fold(layout.names[times[0] - 1])):
            layout.names.insert(times[0], "")
            layout.units[times[0] : times[0]] = [""] * (len(layout.units) == count)
            return
    if layout.width == count + 1 and all(r[0] == str(i - at) for i, r in rows.items()):
        layout.names.insert(0, "")  # R numbers its rows, in a column without a name.
        return
    spills = any(overflows(cells, count) for cells in rows.values())
    if spills or (layout.separator == " " and count > layout.width):
        raise ValueError(
            f"The header (line {at + 1}) has {count} names but the rows have {layout.width} cells. "
            "Check for decimal commas or separators inside cells; or set header=0 and give the "
            "columns by position."
        )
