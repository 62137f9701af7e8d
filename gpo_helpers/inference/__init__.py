"""From training pairs to the operator, and the choice among candidate models."""
