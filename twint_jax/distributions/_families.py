"""One NumPyro class for each family."""

from jax.typing import ArrayLike

from twint_jax import stats
from twint_jax.distributions._base import EllipticalBase, UnivariateBase
from twint_jax.stats._student import student


class TwinT(UnivariateBase, family=stats.twint._family):
    """The twin-t. `scale` is not the standard deviation, and `df=inf` is the normal."""

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(df, loc, scale, sampler=sampler, validate_args=validate_args)


class TwoPieceTwinT(UnivariateBase, family=stats.two_piece._family):
    """The two-piece twin-t, with its mode at `loc`; `gamma` > 1 skews to the right."""

    def __init__(
        self,
        df: ArrayLike,
        gamma: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(df, gamma, loc, scale, sampler=sampler, validate_args=validate_args)


class JonesFaddyTwinT(UnivariateBase, family=stats.jones_faddy._family):
    """The Jones-Faddy twin-t, whose left and right tails have indices 2a and 2b."""

    def __init__(
        self,
        a: ArrayLike,
        b: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(a, b, loc, scale, sampler=sampler, validate_args=validate_args)


class AzzaliniTwinT(UnivariateBase, family=stats.azzalini._family):
    """The Azzalini-type twin-t; `phi` in [-1, 1] skews to the right when positive."""

    def __init__(
        self,
        df: ArrayLike,
        phi: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(df, phi, loc, scale, sampler=sampler, validate_args=validate_args)


class GeneralizedTwinT(UnivariateBase, family=stats.generalized._family):
    """The generalised twin-t; `gamma=inf` is the exponential power distribution."""

    def __init__(
        self,
        beta: ArrayLike,
        gamma: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(beta, gamma, loc, scale, sampler=sampler, validate_args=validate_args)


class MultivariateTwinT(EllipticalBase, family=stats.multivariate._family):
    """The multivariate twin-t. `scale`, if given, resets the length of each row of `scale_tril`."""

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike,
        scale_tril: ArrayLike,
        *,
        scale: ArrayLike | None = None,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind_placed(
            df,
            loc=loc,
            scale_tril=scale_tril,
            scale=scale,
            sampler=sampler,
            validate_args=validate_args,
        )


class MultivariateGeneralizedTwinT(EllipticalBase, family=stats.multivariate_generalized._family):
    """The multivariate generalised twin-t. `scale` is as for `MultivariateTwinT`."""

    def __init__(
        self,
        beta: ArrayLike,
        gamma: ArrayLike,
        loc: ArrayLike,
        scale_tril: ArrayLike,
        *,
        scale: ArrayLike | None = None,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind_placed(
            beta,
            gamma,
            loc=loc,
            scale_tril=scale_tril,
            scale=scale,
            sampler=sampler,
            validate_args=validate_args,
        )


class FittedStudentT(UnivariateBase, family=student):
    """What a fit of "t" returns: NumPyro's `StudentT` lacks `df=inf` and log tails."""

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self._bind(df, loc, scale, sampler="auto", validate_args=validate_args)


BY_FAMILY = {
    cls._family.name: cls
    for base in (UnivariateBase, EllipticalBase)
    for cls in base.__subclasses__()
}
