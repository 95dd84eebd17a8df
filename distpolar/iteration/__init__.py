"""The ΣDWH driver, its steps and the verification of its results."""
