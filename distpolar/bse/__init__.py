"""Excitonic (Bethe–Salpeter) Hamiltonians."""
