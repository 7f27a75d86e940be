"""Regression, ANOVA and classification for data whose observations are whole functions."""

import lazy_loader

__version__ = "0.2.0"

# Each name in the stub beside this file is imported on first use, which keeps this import instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
