"""The ways to reach the stabilizing solution, one to a file."""
