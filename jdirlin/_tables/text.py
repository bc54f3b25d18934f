"""A table in text, whose layout must be found."""

from collections import Counter
from typing import IO

from jdirlin._tables.cells import Cells, Parser
from jdirlin._tables.columns import Column
from jdirlin._tables.layout import find_layout
from jdirlin._tables.providers import attach_hemisphere, describe
from jdirlin._tables.rows import Body

_HEAD = 4 * 2**20  # Characters searched for the start of the table.
_FEW_MISFITS = 2
_HEMISPHERES = {"lat": {"N", "S"}, "lon": {"E", "W"}}


class Text:
    def __init__(
        self,
        stream: IO[str],
        separator: str | None,
        header: int | None,
        wanted: list[str],
        notes: list[str],
    ) -> None:
        """The names that are ``wanted`` help to find the header."""
        self._stream, self._head, self._notes = stream, stream.readlines(_HEAD), notes
        self._head[:1] = [line.lstrip("\ufeff") for line in self._head[:1]]
        self._layout = find_layout(self._head, separator, header, wanted, notes)
        self._is_guessed = header is None
        self.columns = describe(self._layout)

    def read(
        self, columns: dict[str, Column], parsers: dict[str, Parser]
    ) -> tuple[dict[str, Cells], Counter]:
        """The cells by role, and the count of the lines that are no rows, by reason."""
        for role in filter(columns.__contains__, _HEMISPHERES):
            attach_hemisphere(columns[role], self._layout, _HEMISPHERES[role], self._notes)
        body = Body(self._layout, columns, self._notes)
        cells = body.read(self._head[self._layout.start :], self._stream, parsers)
        rows = len(next(iter(cells.values()))[0])
        if self._is_guessed and body.misfits > max(_FEW_MISFITS, 0.9 * rows):
            raise ValueError(
                f"{body.misfits:,} lines of numbers do not fit the columns, and only {rows:,} do, "
                "so the file may hold rows of several kinds. Save one kind as a table; or, to read "
                "the lines that fit, set header to their names' line (0 for none)."
            )
        return cells, body.skipped
