"""Passes over snapshots in memory, on disk or on a cluster, a tile at a time."""
