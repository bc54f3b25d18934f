"""Measures of error, as functions of the bandwidth."""
