"""The trained rule, and how it is made from the mixed model's estimates."""
