"""A scheme stores the iterate and applies the steps: one for definite matrices, and one for all others."""
