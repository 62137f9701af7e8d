"""The energy H: its value, its derivatives, and its restriction to a basis."""
