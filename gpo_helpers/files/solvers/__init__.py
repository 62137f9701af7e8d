"""What finite element codes write: series of fields on a mesh."""
