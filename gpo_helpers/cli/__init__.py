"""The `gpo` command."""
