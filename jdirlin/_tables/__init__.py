"""Reading a user's file: source -> layout -> columns -> rows and cells -> rules."""

from jdirlin._tables.read import Table, read_table

__all__ = ["Table", "read_table"]
