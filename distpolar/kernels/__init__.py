"""BLAS and LAPACK on one rank. This package does not use MPI."""
