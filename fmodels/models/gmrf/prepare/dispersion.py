"""A dispersion whose logarithm is linear in the covariates and the location."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fmodels.data.errors import InputError
from fmodels.data.formula import Design, build_design, check_rank, parse
from fmodels.data.grids import positions
from fmodels.models.gmrf.kernels.hyper import Hyper
from fmodels.models.gmrf.prepare.readings import Readings, Region


class Varying(NamedTuple):
    """The design's columns other than the intercept, centred and scaled over the readings."""

    variables: set[str]
    design: Design
    kept: np.ndarray
    means: np.ndarray
    sds: np.ndarray

    @classmethod
    def of(cls, formula: str, readings: Readings) -> "Varying":
        variables, every = set(parse(formula).var_names), readings.every()
        design = build_design(formula, _joined(variables, every.table, every.region, *every[2:4]))
        if design.random or "Intercept" not in design.names or len(design.names) == 1:
            raise InputError(
                "dispersion= takes an intercept and fixed terms, as in '~ group + bs(t, df=4)'."
            )
        kept = np.flatnonzero(np.array(design.names) != "Intercept")
        raw = cls(variables, design, kept, np.zeros(len(kept)), np.ones(len(kept)))
        columns = raw.at_readings(readings)
        check_rank(np.c_[np.ones(len(columns)), columns], ["Intercept", *raw.names])
        return raw._replace(means=columns.mean(axis=0), sds=columns.std(axis=0))

    @property
    def names(self) -> list[str]:
        return [self.design.names[index] for index in self.kept]

    def hypers(self, name: str) -> list[Hyper]:
        """Each is reported as the change in the log of `name` for a unit of its column."""
        power = 1 if name == "noise sd" else -2
        pairs = zip(self.names, self.sds, strict=True)
        return [
            Hyper(f"log {name}({title})", "coefficient", unit=power / sd) for title, sd in pairs
        ]

    def at(
        self, table: pd.DataFrame, region: Region, row: np.ndarray, place: np.ndarray
    ) -> np.ndarray:
        """The columns for each pair of a row of `table` and a place of `region`."""
        frame = _joined(self.variables, table, region, row, place)
        return (self.design.at(frame)[0][:, self.kept] - self.means) / self.sds

    def at_readings(self, readings: Readings) -> np.ndarray:
        return self.at(readings.table, readings.region, readings.row, readings.place)


def _joined(
    variables: set[str], table: pd.DataFrame, region: Region, row: np.ndarray, place: np.ndarray
) -> pd.DataFrame:
    """Covariates beside location columns. A line is also `t`, unless a covariate has that name."""
    where = {name: values.to_numpy() for name, values in region.table.items()}
    if region.domain.dims == ("t",) and "t" not in table:
        where["t"] = region.places[:, 0]
    frame = table[[name for name in table if name in variables]].iloc[row].reset_index(drop=True)
    for name in variables & where.keys():
        values = where[name]
        frame[name] = (positions(values) if values.dtype.kind == "M" else values)[place]
    return frame
