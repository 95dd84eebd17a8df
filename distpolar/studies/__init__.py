"""What scaling studies need beside real runs: their formulas, a replay of recorded runs, and a model of time.

No solve depends on anything here.
"""
