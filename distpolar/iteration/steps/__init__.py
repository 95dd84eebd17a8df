"""One module per kind of step.

The ΣDWH step (Section 5.2 of Benner, Nakatsukasa and Penke) is

    X ← (b/c) X + (a − b/c) X (I + c X^⋆X)⁻¹,  with X^⋆ = Σₙ Xᴴ Σₘ,

and its weights a, b and c come from `weights.halley`. Most modules here are different ways to evaluate the
Halley term X (I + c X^⋆X)⁻¹. The caller forms the linear combination.
"""
