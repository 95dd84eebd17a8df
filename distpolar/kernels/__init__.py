"""BLAS and LAPACK on one rank. Nothing here knows of MPI."""
