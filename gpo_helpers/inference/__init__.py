"""From snapshots to a model: basis, projection, training pairs, operator."""
