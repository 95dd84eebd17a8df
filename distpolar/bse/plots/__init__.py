"""Plots of spectra and of weights. Only these modules need matplotlib, and load it when they draw."""
