"""Checks of a result: its residuals, the eigenvalues of S, and whether a decomposition exists at all."""
