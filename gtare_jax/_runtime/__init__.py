"""Batches, devices, compilation, errors and warnings. Nothing here knows what a matrix means."""
