"""Process grids, transfers, task graphs, counters and collective error handling."""
