"""The LU factorization with tournament or partial pivoting."""
