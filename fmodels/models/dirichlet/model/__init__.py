"""The four models, as a user states them."""
