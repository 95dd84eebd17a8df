"""Reading matrices from files, and writing results and checkpoints."""
