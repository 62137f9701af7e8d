"""The reduced model, its report and its file."""
