"""The classifiers as scikit-learn estimators."""

from fmodels.models.classifier.model.several import CombinedClassifier
from fmodels.models.classifier.model.single import FMMClassifier

__all__ = ["CombinedClassifier", "FMMClassifier"]
