"""Densities, indices, compositions, maturity and centroids from trawl hauls."""
