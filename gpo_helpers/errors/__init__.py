"""A model's errors: the paper's measures, and its bound."""
