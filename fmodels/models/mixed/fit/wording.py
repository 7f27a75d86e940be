"""How a methods section would describe a mixed model."""

from fmodels.models.mixed.prepare.options import Options, SpatialOptions

CITATION = (
    "Zhang, Baladandayuthapani, Zhu, Baggerly, Majewski, Czerniak and Morris (2016). Functional "
    "CAR models for large spatially correlated functional datasets. Journal of the American "
    "Statistical Association. doi:10.1080/01621459.2015.1042581."
)


def method(model: Options) -> str:
    errors = f"The errors were {'Laplace' if model.robust else 'normal'}"
    if isinstance(model, SpatialOptions):
        errors += ", and conditionally autoregressive between neighbouring areas"
    prior = model.shrinkage.replace("spike_", "spike and ").replace("_", "-")
    return (
        f"We fitted a Bayesian functional mixed model in a {type(model.basis).__name__.lower()} "
        f"basis, with a {prior} prior on the effects' coefficients "
        f"(Zhang and others 2016). {errors}."
    )
