"""What scaling studies need beside real runs: a replay of recorded runs, and a model of time.

No solve depends on anything here.
"""
