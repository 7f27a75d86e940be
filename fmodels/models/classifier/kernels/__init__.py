"""Densities, labellings and calibration, on arrays without units or labels."""
