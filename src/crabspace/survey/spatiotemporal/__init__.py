"""Model-based survey indices: density as a latent field in space and time."""
