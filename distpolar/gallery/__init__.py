"""Test matrices."""
