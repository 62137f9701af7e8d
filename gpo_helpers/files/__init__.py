"""Snapshots in other programs' files."""
