"""The samplers: pure JAX, on arrays without units or labels."""
