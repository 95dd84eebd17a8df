"""Readers of the Hamiltonians that physics codes write."""
