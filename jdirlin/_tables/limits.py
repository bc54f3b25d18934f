"""What the reader cannot do without, and cannot hold."""

import importlib
from typing import Any

PROBES = 300  # Rows from which a column is judged
MAX_ROWS = 20_000_000


def too_large(limit: str) -> ValueError:
    return ValueError(f"The file is over the limit of {limit}. Split it or take a sample.")


def need(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f"This file needs {module}. Install it with pip, or install jdirlin's {extra} extra."
        ) from None


def spaced(rows: list[Any]) -> list[Any]:
    return rows[:: len(rows) // PROBES + 1]
