"""The full models of the paper's examples."""
