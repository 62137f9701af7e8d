"""The paper's full-order models, one file each. Nothing here knows of reduction."""
