"""What distpolar writes: results and checkpoints."""
