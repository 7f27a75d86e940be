"""Read curves, graphs and tables from delimited text and xlsx files, packed or not.

Every reader takes these options, and finds each for itself when it is not given:
`encoding`, `sep`, `decimal`, `sheet` (of a workbook), `skip` (lines above the header) and
`max_bytes` (the limit on the unpacked size).
"""

from fmodels.data.readers.graphs import read_graph
from fmodels.data.readers.tables import read_curves, read_long, read_observations, read_table

__all__ = ["read_curves", "read_graph", "read_long", "read_observations", "read_table"]
