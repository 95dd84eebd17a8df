"""Distributed linear algebra, one operation per module. Every function is collective."""
