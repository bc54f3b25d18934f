"""Kernels, and the sums over pairs, degrees and grids that everything else rests on."""
