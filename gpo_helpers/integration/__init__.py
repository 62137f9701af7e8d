"""Time steps of x' = D ∇H(x) + B u that keep the energy law."""
