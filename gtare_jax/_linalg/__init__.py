"""Linear algebra on stacks of matrices. Nothing here knows about games."""
