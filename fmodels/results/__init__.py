"""What a fit returns: uncertain functions, events, plots and files."""

from fmodels.results.effect import Effect
from fmodels.results.effects import Effects
from fmodels.results.event import Event
from fmodels.results.fit import Fit, SampledFit

__all__ = ["Effect", "Effects", "Event", "Fit", "SampledFit"]
