"""Hermitian eigensolvers: our own on the grid, LAPACK on one rank, ScaLAPACK and ELPA."""
