"""How the iterate is stored and advanced: one scheme for definite matrices, and one for all others."""
