"""Projection, area schemes and kriging. Nothing here knows of crab."""
