"""Block-cyclic index maps, distributed matrices and the ways their entries move."""
