"""Classification of curves and images by the predictive density of a functional mixed model."""

from fmodels.models.classifier.model import FMMClassifier

__all__ = ["FMMClassifier"]
