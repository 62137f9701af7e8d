"""Reading other people's snapshots, and keeping fitted models."""
