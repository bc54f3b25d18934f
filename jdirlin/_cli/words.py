"""Spells the library's messages for the command line."""

import re

_OPTIONS = "angles|calm|dates|decimal|direction|encoding|header|lat|linear|missing|"
_OPTIONS += "lon|response|separator|sheet|towards|u|v|weight"
_SPELLINGS = {
    r"zero_is_north=False": "--no-zero-is-north",
    r"\bzero_is_north\b": "--zero-is-north",
    r"\bcalm=0": "--calm 0",
    r"\b([Gg]ive|or) u and v\b": r"\1 --u and --v",
    r"^towards is": "--towards is",
    r"\bdata\.x\[(\d+)\] is": r"Direction \1, counted from 0, is",
    r"\blat and lon\b": "--lat and --lon",
    rf"\b([Ss]et|[Gg]ive|Leave|option) ({_OPTIONS})\b": r"\1 --\2",
    r"\b(it in|value in|or) missing\b": r"\1 --missing",
    r"\b(as|and) (weight|linear)\.": r"\1 --\2.",
    r"\bdata\.x is": "The direction is",
    r"\bdata\.z is": "The linear column is",
    r"^data must have 3 rows to choose a bandwidth; or give one": "Too few rows. Give --h and --g",
    r"give a wider bandwidth": "give a larger --h or --g",
    r"so data has": "so the table has",
    r"upper - lower must": "--upper less --lower must",
    r"^data has": "The table has",
    r"give a bandwidth yourself": "give the bandwidth with --h and --g",
}


def in_flags(message: str) -> str:
    """With Python's arguments spelled as flags."""
    for pattern, flag in _SPELLINGS.items():
        message = re.sub(pattern, flag, message)
    return message
