"""The basis-space likelihood that every family shares. For each coefficient k,

    y_k ~ Normal(X b_k,  q_k Z P Z'  +  S_k^1/2 (D - rho_k W)^-1 S_k^1/2).

`strata` reduces the data to sums of squares, `gaussian` evaluates the density from them, and
`elimination` integrates out or draws b. Further random terms join X as columns with normal priors.
Arrays keep the coefficient axis last, so that XLA vectorises over it.
"""
