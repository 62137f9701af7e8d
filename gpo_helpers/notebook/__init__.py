"""What a notebook shows: figures, claims and live views."""
