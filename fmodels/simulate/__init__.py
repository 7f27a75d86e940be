"""Simulated data, after the designs in each method's paper."""

from fmodels.simulate.classifier import labelled_spectra
from fmodels.simulate.dirichlet import gp_groups, level_readings, shared_atom_groups
from fmodels.simulate.gmrf import (
    anova_births,
    anova_curves,
    anova_globe,
    anova_surfaces,
    area_counts,
)
from fmodels.simulate.mixed import copy_number_map, spiky_spectra
from fmodels.simulate.profile import fcar_curves

__all__ = [
    "anova_births",
    "anova_curves",
    "anova_globe",
    "anova_surfaces",
    "area_counts",
    "copy_number_map",
    "fcar_curves",
    "gp_groups",
    "labelled_spectra",
    "level_readings",
    "shared_atom_groups",
    "spiky_spectra",
]
