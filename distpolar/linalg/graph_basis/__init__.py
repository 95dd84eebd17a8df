"""Permuted graph bases with bounded entries, general and Lagrangian."""
