"""The nested Laplace approximation, from arrays to the latent vector's posterior.

`laplace` or `spectral` approximates the model at given hyperparameters, `search` and `integration`
integrate over those, and `mixture` holds the result.
"""
