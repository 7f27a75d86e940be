"""Orthonormal bases in which a curve's coefficients can be modelled as independent."""

from fmodels.bases.base import Basis, Identity
from fmodels.bases.fourier import Fourier
from fmodels.bases.matrix import MatrixBasis, Polynomial
from fmodels.bases.pca import PCA
from fmodels.bases.spline import Spline
from fmodels.bases.transforms import Transform
from fmodels.bases.wavelet import Wavelet

__all__ = [
    "PCA",
    "Basis",
    "Fourier",
    "Identity",
    "MatrixBasis",
    "Polynomial",
    "Spline",
    "Transform",
    "Wavelet",
]
