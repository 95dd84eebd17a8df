"""The command `bse`. The parser imports its flags, so this file must load neither NumPy nor MPI."""
