"""Simulated data, bias studies and closed loops."""
