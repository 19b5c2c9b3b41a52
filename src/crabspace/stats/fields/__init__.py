"""Gaussian random fields on a triangular mesh, fitted by the Laplace approximation."""
