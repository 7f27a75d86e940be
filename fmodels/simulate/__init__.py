"""Simulated data, after the designs in each method's paper."""

from fmodels.simulate.dirichlet import gp_groups, level_readings, shared_atom_groups

__all__ = ["gp_groups", "level_readings", "shared_atom_groups"]
