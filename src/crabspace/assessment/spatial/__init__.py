"""Data on movement, and the further fits that test a spatial model."""
