"""Which character parts the cells."""

import re
from collections import defaultdict

from jdirlin._tables.cells import kind
from jdirlin._tables.limits import spaced
from jdirlin._tables.lines import COMMENT, split

_SEPARATORS = ("\t", ";", "|", ",", " ")  # The earlier, the less likely inside a cell.
_TIMES_ALONE = 0.01  # What a row that has times but no number counts for, in numbers


def find_separator(
    lines: list[str], live: list[int], given: str | None
) -> tuple[str, dict[int, list[str]]]:
    """The separator, and some rows of the width that holds the most numbers, by line."""
    probes = sorted({*spaced(live), *live[-20:]})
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
    """Or an angle in minutes and seconds."""
    forms = r"\d:\d\d|\d ?[apAP][mM]$|\d[-/.]\d\d?[-/.]\d|^[-+]?\d+ \d\d \d\d[.\d]*$"
    return kind(cell) == "stamp" and bool(re.search(forms, cell))
