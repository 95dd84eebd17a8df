"""The pivoted LDLᴴ factorization, and the indefinite QR factorization and congruences built on it."""
