"""The model that `fit` and `mle.estimate` use for a family, which has no covariates."""

from twint_jax.mle._arguments import is_multivariate
from twint_jax.mle.models.interface.model import Model
from twint_jax.mle.models.multivariate import reweighted
from twint_jax.mle.models.multivariate.elliptical import EllipticalModel
from twint_jax.mle.models.plain.model import PlainModel


def model_of_series(family: str, shape: tuple[int, ...]) -> Model:
    """The model for data of this shape."""
    multivariate = is_multivariate(family)
    if len(shape) < 1 + multivariate:
        wanted = "(..., n, d)" if multivariate else "(..., n)"
        raise ValueError(f"data has shape {shape}, but family={family!r} needs {wanted}.")
    if not multivariate:
        return PlainModel(family)
    dim = shape[-1]
    if not 1 <= dim <= reweighted.MAX_DIMENSION:
        raise ValueError(
            f"data has {dim} coordinates, and the limit is 1 to {reweighted.MAX_DIMENSION}. "
            "Multivariate data is (..., n, d): transpose it if observations run along the last "
            "axis, or keep fewer columns."
        )
    if dim < reweighted.LEAST_DIMENSION:
        return EllipticalModel(family, dim=dim)
    return reweighted.ReweightedModel(family, dim=dim)
