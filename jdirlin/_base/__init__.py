"""Records, input checks, geometry and special functions."""
