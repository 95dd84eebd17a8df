"""The iterations for the generalized polar decomposition A = WS, and the verification of their results.

"The paper" is Benner, Nakatsukasa and Penke, "Stable and Efficient Computation of Generalized Polar
Decompositions", doi:10.1137/21M1411986. X is the iterate, which converges to W, and X^⋆ = Σₙ Xᴴ Σₘ is its
adjoint with respect to the two signatures. The moduli of the real eigenvalues of its self-adjoint factor lie
in [ℓ, 1].

A method selects a variant (`variants`), which names the kinds of step to take (`steps`). A scheme (`schemes`)
stores the iterate and applies those steps, and `driver` decides when to stop.
"""
