"""The excitonic problem: its blocks and their structure, its transitions and its cell.

Nothing here solves a problem or reads a file.
"""
