"""Simulated data, after the designs in each method's paper."""
