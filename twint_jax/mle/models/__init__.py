"""One file for each kind of likelihood. `base` has the interface, and `automatic` the short way."""

# A model is known to pickles once its module is loaded.
from twint_jax.mle.models import curve, custom, elliptical, garch, linear, modal, plain, reweighted

__all__ = ["curve", "custom", "elliptical", "garch", "linear", "modal", "plain", "reweighted"]
