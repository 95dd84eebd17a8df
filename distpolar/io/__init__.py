"""Files: one module per format, and checkpoints."""
