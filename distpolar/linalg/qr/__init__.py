"""The Householder and hyperbolic QR factorizations."""
