"""Puts an estimate and its findings into words, for ``KDE.summary`` and the command line."""
