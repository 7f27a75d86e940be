"""The kinds of input that the containers and readers take."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias, Union

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import polars as pl

FilePath: TypeAlias = str | PathLike[str]
Frame: TypeAlias = Union[pd.DataFrame, "pl.DataFrame"]
Table: TypeAlias = Union[pd.DataFrame, "pl.DataFrame", pd.Series, xr.Dataset, Mapping[str, object]]
Rows: TypeAlias = slice | ArrayLike  # a mask, positions or a slice
