"""Hermitian eigensolvers: our spectral divide-and-conquer, LAPACK on one rank, ScaLAPACK and ELPA.

The parser imports this file, so it must load neither NumPy nor MPI.
"""

EIGENSOLVERS = ("auto", "builtin", "scalapack", "elpa")
