"""Hermitian eigensolvers: spectral divide-and-conquer across the ranks, and LAPACK on one rank."""
