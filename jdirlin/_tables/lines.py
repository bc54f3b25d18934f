"""From one line of text to its cells."""

import csv
import re
from itertools import pairwise

from jdirlin._tables.cells import kind

COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|!)[#%!]*")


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


def join_quoted(lines: list[str]) -> list[str]:
    """Move the rest of a quoted cell up to its first line, keeping the numbers of the lines."""
    lines = [line.rstrip("\n") for line in lines]
    for i, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t|]) ?"[^"]*$', line.replace('""', "")):
            for j in range(i + 1, min(i + 6, len(lines))):
                if lines[j].count('"') % 2:
                    lines[i : j + 1] = [" ".join(lines[i : j + 1])] + [""] * (j - i)
                    break
    return lines
