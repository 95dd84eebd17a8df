"""Plain text and CSV, streamed."""
