"""Reading a user's file: source -> layout -> columns -> rows and cells -> checks."""

from jdirlin._tables.read import read_table
from jdirlin._tables.table import Table

__all__ = ["Table", "read_table"]
