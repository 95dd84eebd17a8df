"""Readers of general file formats, one in each module, and the helpers that they share."""
