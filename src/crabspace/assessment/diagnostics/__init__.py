"""Checks on a fit: other starts, fewer years, profiles, residuals, weights, other models and posterior draws."""
