"""What one cell holds: a number in any common spelling, a compass point, or a word."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from operator import methodcaller

import numpy as np
from numpy.typing import NDArray

# Why a row is dropped. A row gets one reason; 0 means that it is used.
REASONS = (
    *("", "blank", "missing", "text", "variable", "calm"),
    *("sentinel", "out_of_range", "zero_direction"),
)
BLANK, MISSING, TEXT, VARIABLE, CALM, SENTINEL, OUT_OF_RANGE, ZERO_DIRECTION = range(1, 9)

_WORDS = {
    MISSING: re.compile(r"m+|n/?a|n\.a|nan|nat|null|none|nil|missing|mq|[-+]?inf(inity)?|#.+|\W*"),
    VARIABLE: re.compile(r"vrb|vr?bl|var|variable|variabel"),
    CALM: re.compile(r"calm[aeo]?|clm|windstille?|stille?"),
}
_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_COMPASS = {point: 22.5 * i for i, point in enumerate(_POINTS.split())}
UNIT = re.compile(
    r"(0?\.1 ?|1/10 ?)?([ckm]?m ?/ ?(s|sec|hr?)|[ck]?m[ .]?[sh]\^?-1|mps|kmh|kph|mph|kts?|kn|knots?"
    r"|(meters|metres|miles)(/| per )(second|hour))(?P<speed>)"
    r"|(10'?s (of )?|tens of )?(deg(rees?|res)?|°|grad|graden)[ _]?"
    r"([tcfmnew]|true|north|east|west)?"
    r"|rad(ians?)?|[ckm]?m|ft|feet|(kilo)?met(er|re)s|s|sec|%|[hk]?pa|mb(ar)?|w/m\^?2",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"([-+]?)([.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?) ?([^\d.,' ].*)?")
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"(\d{1,3}([.,' ])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?")
_SEXAGESIMAL = re.compile(
    r"([-+nsew]?) ?(\d+(?:[.,]\d+)?) ?[°: ]? ?(?:(?<=[°: ])(\d+(?:[.,]\d+)?) ?['\u2032: ]? ?"
    r"(?:(?<=['\u2032: ])(\d+(?:[.,]\d+)?) ?[\"'\u2032]*)?)? ?([nsew]?)"
)


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text.replace("º", "°"))
    return re.sub("[\u2212\u2013]", "-", text).strip().casefold()


def _compass_key(text: str) -> str:
    return re.sub(r"(?<=n)orth|(?<=s)outh|(?<=e)ast|(?<=w)est|[-. ]", "", text)


def _word(text: str) -> int:
    if not text:
        return BLANK
    return next((k for k, word in _WORDS.items() if word.fullmatch(text.rstrip("."))), TEXT)


@lru_cache(maxsize=2**14)
def kind(text: str) -> str:
    """A cell's look, for finding the table: number, stamp (a date or code), word or gap."""
    text = _plain(text)
    if len(text) > 100:
        return "word"
    number = _NUMBER.fullmatch(text)
    if number and (not number[3] or number[3] in "nsew" or UNIT.fullmatch(number[3])):
        digits = number[2].strip()
        if re.fullmatch(r"\d*[.,]?\d*(e[-+]?\d+)?", digits) or _GROUPED.fullmatch(digits):
            return "number"
    if _compass_key(text) in _COMPASS or ("°" in text and _SEXAGESIMAL.fullmatch(text)):
        return "number"
    if _word(text) != TEXT:
        return "gap"
    return "stamp" if re.match(r"[-+]?\d[^a-z]{3}|\d\d?[-/]", text) else "word"


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of these cells can only be using for decimals."""
    marks = [
        found[1]
        for cell in cells
        if (found := re.fullmatch(r"[-+\u2212]?(\d*[.,]\d+)", cell.strip()))
        and not _AMBIGUOUS.fullmatch(found[1])
    ]
    return ("," if 2 * sum("," in m for m in marks) > len(marks) else ".") if marks else None


class Parser:
    """Reads the cells of one column, and remembers what deserves a word."""

    def __init__(self, name: str, role: str, mark: str, certain: bool, words: set[str]) -> None:
        self.name, self.role, self.mark, self.certain = name, role, mark, certain
        self.missing = {_plain(word) for word in words}
        self.units: set[str] = set()
        self.examples: list[str] = []
        self.has_commas = self.has_letters = False
        self._seen: dict[str, complex] = {}
        self._gaps: dict[str, str] = {}  # Cells known to hold no number, so float can pass them.

    def __call__(self, cells: list[str]) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
        """The values, and the reason where there is none."""
        text = "".join(cells)
        # Python's float reads 1_0 as 10, and a point as the decimal mark.
        if "_" not in text and (self.mark == "." or "." not in text):
            plain = map(self._gaps.get, cells, cells) if self._gaps else iter(cells)
            if self.mark == ",":
                plain = map(methodcaller("replace", ",", "."), plain)
            try:
                values = np.fromiter(map(float, plain), np.float64, len(cells))
            except ValueError:
                pass
            else:
                self.has_commas |= self.mark == "," and "," in text
                reasons = np.zeros(len(cells), np.uint8)
                at = np.flatnonzero(~np.isfinite(values))
                if at.size:
                    reasons[at] = self._one_by_one([cells[i] for i in at.tolist()])[1]
                return values, reasons
        return self._one_by_one(cells)

    def _one_by_one(self, cells: list[str]) -> tuple[NDArray[np.float64], NDArray[np.uint8]]:
        if len(self._seen) > 2**17:
            self._seen.clear()
        # Packing value and reason as one complex number takes one look-up a cell.
        self._seen |= {c: self._read(c) for c in dict.fromkeys(cells) if c not in self._seen}
        both = np.fromiter(map(self._seen.__getitem__, cells), np.complex128, len(cells))
        return both.real.copy(), both.imag.astype(np.uint8)

    def _read(self, cell: str) -> complex:
        try:
            if "_" in cell or (self.mark == "," and "." in cell):
                raise ValueError
            value: float | None = float(cell.replace(self.mark, "."))
            self.has_commas |= "," in cell
        except ValueError:
            text = _plain(cell)
            if text in self.missing:
                return complex(math.nan, MISSING)
            value = self._angle(text)
            value = self._number(text) if value is None else value
        if value is not None:
            return complex(value, 0 if math.isfinite(value) else MISSING)
        reason = CALM if self.role == "direction" and text == "c" else _word(text)
        if reason == TEXT and len(self.examples) < 3:
            self.examples.append(cell.strip()[:30])
        if len(self._gaps) < 1000:
            self._gaps[cell] = "nan"
        return complex(math.nan, reason)

    def _angle(self, text: str) -> float | None:
        if self.role == "direction":
            key = _compass_key(text)
            if key not in _COMPASS and any(
                key.translate(str.maketrans("oz", to)) in _COMPASS for to in ("es", "ws")
            ):
                raise ValueError(
                    f"Column {self.name!r} holds {text.upper()!r}, which is not an English compass "
                    "point (O is east or west, by language). Convert the column to degrees, or "
                    "list the word in missing."
                )
            self.has_letters |= key in _COMPASS
            return _COMPASS.get(key)
        letters = {"lat": "ns", "lon": "ew"}.get(self.role)
        found = _SEXAGESIMAL.fullmatch(text) if letters else None
        if not found or not (found[3] or found[5] or found[1].isalpha()):
            return None
        side = (found[1] + found[5]).lstrip("+")
        if side.isalpha() and side not in str(letters):
            raise ValueError(
                f"{self.role} is {self.name!r}, which holds {text!r}. Swap lat and lon."
            )
        degrees, minutes, seconds = (float((found[i] or "0").replace(",", ".")) for i in (2, 3, 4))
        if len(side) > 1 or max(minutes, seconds) > 60:
            return None
        return (degrees + minutes / 60 + seconds / 3600) * (-1 if side in ("-", "s", "w") else 1)

    def _number(self, text: str) -> float | None:
        if moved := re.fullmatch(r"\(([\d.,]+)\)|([\d.,]+)-", text):
            text = "-" + (moved[1] or moved[2])
        found = _NUMBER.fullmatch(text)
        if not found or (found[3] and not UNIT.fullmatch(found[3])):
            return None
        sign, digits, unit = found[1], found[2].strip(), found[3]
        if unit in ("s", "m") and text[-2] != " ":  # As likely a quality flag as a unit.
            return None
        grouped = _GROUPED.fullmatch(digits)
        if _AMBIGUOUS.fullmatch(digits) and self.mark not in digits:
            if not self.certain:
                raise ValueError(
                    f"Column {self.name!r} holds {text!r}, whose mark may set off decimals or "
                    'thousands. Set decimal to "." or ",".'
                )
            digits = re.sub("[.,]", "", digits)
        elif grouped and not _AMBIGUOUS.fullmatch(digits) and not digits.startswith("0"):
            digits = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or ''}"
        try:
            value = float(sign + digits.replace(",", "."))
        except ValueError:
            return None
        self.has_commas |= "," in digits
        if unit:
            self.units.add(unit)
            if len(self.units) > 1:
                raise ValueError(
                    f"Column {self.name!r} mixes the units {sorted(self.units)}. Convert it to one."
                )
        return value
