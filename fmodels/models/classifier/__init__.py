"""Classification of curves and images by the predictive density of a functional mixed model."""

from fmodels.models.classifier.model import CombinedClassifier, FMMClassifier

__all__ = ["CombinedClassifier", "FMMClassifier"]
