"""The optimiser and the bandwidth selectors."""
