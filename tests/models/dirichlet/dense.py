"""The models as single multivariate normals, written without any of the library's algebra."""

import numpy as np
from scipy import stats


def squared_exponential(x, length):
    distance = np.subtract.outer(x, x)
    return np.exp(-(distance**2) / (2 * length**2)) + 1e-6 * (distance == 0)


def atom_covariance(atom, correlation, scales):
    """Of the listed atoms' curves, end to end, with the common mean integrated out."""
    common = scales[1] ** 2 * correlation + scales[2] ** 2 * np.eye(len(correlation))
    same = np.equal.outer(atom, atom)
    return np.kron(same, scales[0] ** 2 * correlation) + np.kron(np.ones_like(same), common)


def curve_covariance(atom, group, correlation, scales):
    white, smooth = np.reshape(scales[3:], (2, -1))[:, group] ** 2
    noise = np.kron(np.diag(white + 1e-8), np.eye(len(correlation)))
    return (
        atom_covariance(atom, correlation, scales) + noise + np.kron(np.diag(smooth), correlation)
    )


def log_density(values, covariance):
    seen = ~np.isnan(np.ravel(values))
    return stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(
        values.ravel()[seen]
    )


def partitions(n):
    """Every partition of n items, as labels in order of first appearance."""
    found = [[0]]
    for _ in range(n - 1):
        found = [[*labels, k] for labels in found for k in range(max(labels) + 2)]
    return np.array(found)


def together(labels):
    first, second = np.triu_indices(labels.shape[-1], 1)
    return labels[..., first] == labels[..., second]
