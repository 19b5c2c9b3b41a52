"""Smooths, random fields and optimisers. Nothing here knows of crab."""
