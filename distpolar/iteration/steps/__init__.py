"""One module per kind of step. A Halley step needs the term X (I + c X^⋆X)⁻¹, with X^⋆ = Σₙ Xᴴ Σₘ."""
