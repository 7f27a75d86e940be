"""From options and data to a latent Gaussian model: readings, then layout, then assembly."""
