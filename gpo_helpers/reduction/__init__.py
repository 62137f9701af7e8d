"""From snapshots on the grid to a basis, reduced coordinates and training pairs."""
