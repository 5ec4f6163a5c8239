"""The result of `maximize`."""

from twint_jax.fitting.inputs.public import public
from twint_jax.fitting.results.with_function import WithFunction


@public
class MaximizeResult(WithFunction):
    """Estimates of a user's own model, for one series or a batch. `maximize` returns one.

    Values are laid out as those of a `FitResult` are, with a last axis for a vector parameter.

    Attributes:
        params: The estimates, by name; `stderr`, `cov` and `confint` give their uncertainty.
        loglik: The maximised log-likelihood; see also `aic`, `bic` and `nobs`.
        status: How each fit ended; see also `converged`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import twint_jax
        >>> def exponential(params, y):
        ...     return jnp.log(params["rate"]) - params["rate"] * y
        >>> waits = [0.5, 1.0, 2.5, 4.0]
        >>> result = twint_jax.maximize(exponential, waits, {"rate": 1.0}, {"rate": (0.6, 2)})
        >>> print(result.params["rate"], result.status)
        0.6 boundary
    """
