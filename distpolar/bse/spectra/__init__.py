"""Absorption spectra by Lanczos, and their plots."""
