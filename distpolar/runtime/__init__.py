"""Process grids, transfers, task graphs, counters and agreement on failures."""
