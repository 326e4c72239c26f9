"""Batching, sharding, compilation and warnings. Nothing here knows what a matrix means."""
