"""Time steps that keep the energy law, for full and reduced models of any equation."""
