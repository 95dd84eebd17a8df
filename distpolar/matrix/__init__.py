"""Block-cyclic index maps, distributed matrices and their communication routines."""
