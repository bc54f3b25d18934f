"""Turn a path or a stream, compressed or not, into text of bounded size."""

import codecs
import csv
import gzip
import importlib
import io
import os
import re
import sys
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import IO, Any

MAX_LINES = 20_000_000
MAX_BYTES = 4 * 2**30
MAX_WORKBOOK_BYTES = 2**28
MAX_WORKBOOK_CELLS = 20_000_000
_BLOCK = 2**20
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it starts with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@contextmanager
def open_text(
    file: Any, encoding: str | None, sheet: str | int | None, notes: list[str]
) -> Iterator[IO[str]]:
    """Yield the file as text whose lines end in a line feed. A workbook comes as CSV."""
    try:
        with ExitStack() as stack:
            if file == "-":
                file = getattr(sys.stdin, "buffer", sys.stdin)
            if isinstance(file, str | os.PathLike):
                stream: Any = stack.enter_context(open(file, "rb"))
                if not stream.seekable():
                    stream = _spool(stream, stack)
            elif hasattr(file, "read"):
                encoding = "utf-8-sig" if isinstance(file.read(0), str) else encoding
                stream = _spool(file, stack)
            else:
                raise ValueError('file must be a path, "-" or an open file.')

            if _peek(stream, 2) == b"\x1f\x8b":
                stream = stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb"))
            if _peek(stream, 4) == b"PK\x03\x04":
                if isinstance(stream, gzip.GzipFile):
                    stream = _spool(stream, stack)
                archive = stack.enter_context(zipfile.ZipFile(stream))
                if "xl/workbook.xml" in archive.namelist():
                    if sum(m.file_size for m in archive.infolist()) > MAX_WORKBOOK_BYTES:
                        raise _too_large(f"{MAX_WORKBOOK_BYTES >> 20} MiB of unpacked workbook")
                    yield io.StringIO(_workbook_as_csv(stream, sheet, notes))
                    return
                stream = stack.enter_context(_only_member(archive))
            if sheet is not None:
                raise ValueError("sheet was given, but the file is not an xlsx workbook.")

            encoding = encoding or _guess_encoding(_peek(stream, _BLOCK), notes)
            try:
                # An undecodable byte spoils one cell, which is then counted as text.
                text = stack.enter_context(io.TextIOWrapper(stream, encoding, errors="replace"))
            except LookupError:
                raise ValueError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
            for _ in _blocks(stream):  # Counting is far quicker than parsing.
                pass
            stream.seek(0)
            yield text
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise ValueError(f"The file is damaged or cut short ({error}). Copy it again.") from None
    except UnicodeError as error:
        raise ValueError(f"The file cannot be decoded ({error}). Set encoding.") from None


def _too_large(limit: str) -> ValueError:
    return ValueError(f"The file is over the limit of {limit}. Split it or take a sample.")


def _require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"This file needs {module}. Install it with pip, or install jdirlin's cli extra."
        ) from None


def _peek(stream: IO[bytes], size: int) -> bytes:
    start = stream.read(size)
    stream.seek(0)
    return start


def _blocks(stream: IO[Any]) -> Iterator[bytes]:
    """The stream's bytes, until a limit is passed."""
    size = lines = 0
    while block := stream.read(_BLOCK):
        block = block.encode(errors="replace") if isinstance(block, str) else block
        ends = block.count(b"\n") or block.count(b"\r")
        size, lines = size + len(block), lines + ends
        if lines > MAX_LINES:
            raise _too_large(f"{MAX_LINES:,} lines")
        if size > MAX_BYTES:
            raise _too_large(f"{MAX_BYTES >> 30} GiB unpacked")
        if len(block) >= _BLOCK and not ends:
            raise ValueError("A line is over 1 MiB long, so this is not a table. Save it as CSV.")
        yield block


def _spool(stream: Any, stack: ExitStack) -> IO[bytes]:
    """A copy that can be rewound and closed, which the caller's stream may not be."""
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(32 * _BLOCK))  # noqa: SIM115
    for block in _blocks(stream):
        copy.write(block)
    copy.seek(0)
    return copy


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
    if len(names) != 1:
        raise ValueError(
            f"The file is a zip archive of {len(names)} files, not an xlsx workbook. "
            "Unpack the table, or save it as CSV."
        )
    try:
        return archive.open(names[0])
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(f"The zip archive cannot be opened ({error}). Unpack it.") from None


def _guess_encoding(start: bytes, notes: list[str]) -> str:
    for mark, encoding in _BOMS.items():
        if start.startswith(mark):
            return encoding
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is an xls or encrypted workbook. Save it as xlsx or CSV.")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start[:2000])) > len(start[:2000]) / 50:
        raise ValueError("The file is not text, gzip or xlsx. Save it as CSV, or set encoding.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
        return "utf-8"
    except UnicodeDecodeError:
        encoding = "cp1252"
    # Detectors misjudge a few lone accents; runs of high bytes mean another script.
    foreign = [line for line in start.splitlines() if re.search(rb"[\x80-\xff]{3}", line)]
    if foreign:
        match = _require("charset_normalizer").from_bytes(b"\n".join(foreign[:200])).best()
        encoding = match.encoding if match else encoding
    notes.append(f"The file is not UTF-8 and was read as {encoding}; set encoding if it is not.")
    return encoding


def _workbook_as_csv(stream: IO[bytes], sheet: str | int | None, notes: list[str]) -> str:
    openpyxl = _require("openpyxl")
    rows: list[Any] = []
    width = 1
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, not values.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            for row in _choose_sheet(book.worksheets, sheet, notes).values:
                rows.append(row)
                width = max(width, len(row))
                if len(rows) * width > MAX_WORKBOOK_CELLS:
                    raise _too_large(f"{MAX_WORKBOOK_CELLS:,} cells in a sheet")
    except (KeyError, IndexError, TypeError, AttributeError, SyntaxError) as error:
        raise ValueError(f"The workbook is damaged ({error}). Save it again, or as CSV.") from None
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in rows:
        cells = [" ".join(c.split()) if isinstance(c, str) else c for c in row]
        writer.writerow(cells + [None] * (width + 1 - len(row)))
    return text.getvalue()


def _choose_sheet(sheets: list[Any], sheet: str | int | None, notes: list[str]) -> Any:
    titles = [s.title for s in sheets]
    for each in sheets:
        each.reset_dimensions()  # Some writers state a wrong size, which would hide rows.
    if sheet is not None:
        keys = [title.strip().casefold() for title in titles]
        key = str(sheet).strip().casefold()
        if isinstance(sheet, str) and key in keys:
            return sheets[keys.index(key)]
        if key.isdecimal() and int(key) < len(sheets):
            return sheets[int(key)]
        raise ValueError(f"There is no sheet {sheet!r}. Set sheet to one of {titles}.")
    if len(sheets) == 1:
        return sheets[0]
    counts = [
        sum(bool(re.match(r"-?\d", str(c))) for row in islice(s.values, 200) for c in row)
        for s in sheets
    ]
    chosen = next(s for s, n in zip(sheets, counts, strict=True) if 4 * n >= max(counts))
    notes.append(f"Read the sheet {chosen.title!r} of {titles}; set sheet for another.")
    return chosen
