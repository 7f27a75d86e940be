"""The Gibbs samplers: pure JAX, on the arrays of `problem`."""
