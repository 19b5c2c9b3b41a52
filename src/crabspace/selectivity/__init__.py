"""Survey selectivity from side-by-side tows."""
