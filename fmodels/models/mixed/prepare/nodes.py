"""Where each curve stands: its variance group and, on a map, its area."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fmodels.data import Graph, InputError
from fmodels.data.errors import listing
from fmodels.data.reuse import reusable
from fmodels.data.tables import factor


class Layout(NamedTuple):
    """The model's rows, or nodes. On a map they are its areas, once for each subject.

    Attributes:
        nodes: The node of each row of the covariates.
        groups: Each node's variance group, among `labels`.
        names: Each node's area, after its subject if there are subjects.
    """

    nodes: np.ndarray
    groups: np.ndarray
    labels: list[str]
    adjacency: sparse.csr_array | None = None
    names: pd.DataFrame | None = None


def independent_layout(table: pd.DataFrame, variance_by: str | None) -> Layout:
    return Layout(np.arange(len(table)), *_groups(table, variance_by))


@reusable
def spatial_layout(
    table: pd.DataFrame,
    graph: Graph,
    area: str | None,
    subject: str | None,
    variance_by: str | None,
) -> Layout:
    """Lay a copy of the graph for each subject, without the components that it never touches."""
    areas = graph.locate(table, area, unique=subject is None)
    owners, subjects = _groups(table, subject)
    repeated = pd.Index(owners * len(graph) + areas).duplicated()
    if repeated.any():
        raise InputError(
            f"Rows {listing(table.index[repeated])} repeat an area within one {subject!r}. "
            "Keep one curve for each subject and area."
        )
    touched = np.full((len(subjects), graph.n_components), subject is None)
    touched[owners, graph.components[areas]] = True
    present = touched[:, graph.components]
    nodes = (np.cumsum(present).reshape(present.shape) - 1)[owners, areas]
    adjacency = sparse.block_diag([graph.adjacency[keep][:, keep] for keep in present], "csr")
    node_subject, node_area = np.nonzero(present)
    names = pd.DataFrame(
        {"subject": np.array(subjects)[node_subject], "area": graph.ids[node_area]}
    )
    groups, labels = node_subject, subjects
    if variance_by is not None and variance_by != subject:
        if len(nodes) < len(names):
            raise InputError(
                f"The areas {listing(names['area'].drop(nodes).unique())} have no curve, so their "
                f"{variance_by!r} is unknown. Give each a row of NaN with its covariates."
            )
        codes, labels = _groups(table, subject, variance_by)
        groups = codes[np.argsort(nodes)]
    return Layout(nodes, groups, labels, sparse.csr_array(adjacency), names)


def _groups(table: pd.DataFrame, *columns: str | None) -> tuple[np.ndarray, list[str]]:
    named = [name for name in columns if name is not None]
    return factor(table, *named) if named else (np.zeros(len(table), dtype=int), [""])
