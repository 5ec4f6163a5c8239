"""One NumPyro class for each family. Pickles of version 0.1.0 name this module."""

from typing import Self

from numpyro.distributions import Distribution, Normal

from twint_jax.distributions._base import EllipticalBase, UnivariateBase, placing_arrays
from twint_jax.distributions._matching import loc_and_scale, scale_tril_for
from twint_jax.special._arrays import Numbers
from twint_jax.stats._formulas import (
    azzalini,
    generalized,
    jones_faddy,
    multivariate,
    student,
    twint,
    two_piece,
)


class TwinT(UnivariateBase, family=twint.declaration):
    """The twin-t: nearly normal in the body, with a t's power tails.

    Args:
        df: The index of the tails, above 0; inf is the normal.
        loc: The centre.
        scale: The unit of x, which is not the standard deviation.
        sampler: "auto", or "rejection" for the paper's kind of sampler.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import TwinT
        >>> print(f"{TwinT(4.0, 0.1, 2.0).icdf(0.01):.3f}")
        -5.351
    """

    def __init__(
        self,
        df: Numbers,
        loc: Numbers = 0.0,
        scale: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(df, loc, scale, sampler=sampler, validate_args=validate_args)

    @classmethod
    def from_moments(
        cls,
        df: Numbers,
        mean: Numbers = 0.0,
        std: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> Self:
        """The member with this mean and standard deviation; df must be above 2."""
        loc, scale = loc_and_scale(cls._family, (df,), mean, std)
        return cls(df, loc, scale, sampler=sampler, validate_args=validate_args)


class TwoPieceTwinT(UnivariateBase, family=two_piece.declaration):
    """The two-piece twin-t, whose halves have different scales.

    Args:
        df: The index of the tails, above 0; inf is a split normal.
        gamma: The skewness, above 0; over 1 skews to the right.
        loc: The mode.
        scale: The unit of x, which is not the standard deviation.
        sampler: "auto", or "rejection" for the paper's kind of sampler.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import TwoPieceTwinT
        >>> print(f"{TwoPieceTwinT(4.0, gamma=2.0).cdf(0.0):.3f}")
        0.200
    """

    def __init__(
        self,
        df: Numbers,
        gamma: Numbers,
        loc: Numbers = 0.0,
        scale: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(df, gamma, loc, scale, sampler=sampler, validate_args=validate_args)

    @classmethod
    def from_moments(
        cls,
        df: Numbers,
        gamma: Numbers,
        mean: Numbers = 0.0,
        std: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> Self:
        """The member with this mean and standard deviation; df must be above 2."""
        loc, scale = loc_and_scale(cls._family, (df, gamma), mean, std)
        return cls(df, gamma, loc, scale, sampler=sampler, validate_args=validate_args)


class JonesFaddyTwinT(UnivariateBase, family=jones_faddy.declaration):
    """The Jones-Faddy twin-t, whose two tails have their own indices.

    Args:
        a: Half the index of the left tail, above 0.
        b: Half the index of the right tail, above 0. Both may be inf, which is the normal.
        loc: The origin, which is the mode only if a = b.
        scale: The unit of x, which is not the standard deviation.
        sampler: "auto", or "rejection" for the paper's kind of sampler.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import JonesFaddyTwinT
        >>> print(f"{JonesFaddyTwinT(a=4.0, b=2.0).mean:.3f}")
        0.508
    """

    def __init__(
        self,
        a: Numbers,
        b: Numbers,
        loc: Numbers = 0.0,
        scale: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(a, b, loc, scale, sampler=sampler, validate_args=validate_args)

    @classmethod
    def from_moments(
        cls,
        a: Numbers,
        b: Numbers,
        mean: Numbers = 0.0,
        std: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> Self:
        """The member with this mean and standard deviation; a and b must be above 1."""
        loc, scale = loc_and_scale(cls._family, (a, b), mean, std)
        return cls(a, b, loc, scale, sampler=sampler, validate_args=validate_args)


class AzzaliniTwinT(UnivariateBase, family=azzalini.declaration):
    """The Azzalini-type twin-t, which moves mass from one tail to the other.

    Args:
        df: The index of the tails, above 0; inf is the normal.
        phi: The skewness, from -1 to 1; above 0 skews to the right.
        loc: The origin, which is the mode only if phi = 0.
        scale: The unit of x, which is not the standard deviation.
        sampler: "auto", or "rejection" for the paper's kind of sampler.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import AzzaliniTwinT
        >>> print(f"{AzzaliniTwinT(4.0, phi=0.5).cdf(0.0):.3f}")
        0.360
    """

    def __init__(
        self,
        df: Numbers,
        phi: Numbers,
        loc: Numbers = 0.0,
        scale: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(df, phi, loc, scale, sampler=sampler, validate_args=validate_args)

    @classmethod
    def from_moments(
        cls,
        df: Numbers,
        phi: Numbers,
        mean: Numbers = 0.0,
        std: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> Self:
        """The member with this mean and standard deviation; df must be above 2."""
        loc, scale = loc_and_scale(cls._family, (df, phi), mean, std)
        return cls(df, phi, loc, scale, sampler=sampler, validate_args=validate_args)


class GeneralizedTwinT(UnivariateBase, family=generalized.declaration):
    """The generalised twin-t, whose body may be flat or pointed.

    Args:
        beta: The power in the body, above 0; 2 is the twin-t's.
        gamma: The tails' index over beta, above 0; inf is the exponential power distribution.
        loc: The centre.
        scale: The unit of x, which is not the standard deviation.
        sampler: "auto", or "rejection" for the paper's kind of sampler.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import GeneralizedTwinT
        >>> print(f"{GeneralizedTwinT(1.0, float('inf')).log_prob(0.0):.3f}")  # the Laplace
        -0.693
    """

    def __init__(
        self,
        beta: Numbers,
        gamma: Numbers,
        loc: Numbers = 0.0,
        scale: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        self._bind(beta, gamma, loc, scale, sampler=sampler, validate_args=validate_args)

    @classmethod
    def from_moments(
        cls,
        beta: Numbers,
        gamma: Numbers,
        mean: Numbers = 0.0,
        std: Numbers = 1.0,
        *,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> Self:
        """The member with this mean and standard deviation; beta * gamma must be above 2."""
        loc, scale = loc_and_scale(cls._family, (beta, gamma), mean, std)
        return cls(beta, gamma, loc, scale, sampler=sampler, validate_args=validate_args)


class MultivariateTwinT(EllipticalBase, family=multivariate.twin):
    """The multivariate twin-t.

    Args:
        df: The index of the tails, above 0; inf is the normal.
        loc: The centre: one number, or an array of shape (..., d).
        scale_tril: A lower triangular factor, of shape (..., d, d). It must be given.
        scale: If given, the length of each row of `scale_tril`; `LocScaleReparam` uses it.
        sampler: "auto", or "rejection" for the paper's kind of sampler.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import MultivariateTwinT
        >>> MultivariateTwinT(4.0, [0.0, 0.0], [[1.0, 0.0], [0.5, 1.0]]).event_shape
        (2,)
    """

    def __init__(
        self,
        df: Numbers,
        loc: Numbers = 0.0,
        scale_tril: Numbers | None = None,
        *,
        scale: Numbers | None = None,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        placing = placing_arrays(loc, scale_tril, scale)
        self._bind_placed(df, placing=placing, sampler=sampler, validate_args=validate_args)

    @classmethod
    def from_moments(
        cls,
        df: Numbers,
        mean: Numbers = 0.0,
        covariance_matrix: Numbers | None = None,
        *,
        covariance_tril: Numbers | None = None,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> Self:
        """The member with this mean, and this covariance or Cholesky factor of one.

        For those to exist, df must be above 2.
        """
        tril = scale_tril_for(cls._family, (df,), covariance_matrix, covariance_tril)
        return cls(df, mean, tril, sampler=sampler, validate_args=validate_args)


class MultivariateGeneralizedTwinT(EllipticalBase, family=multivariate.generalized):
    """The multivariate generalised twin-t.

    Args:
        beta: The power in the body, above 0; 2 is the twin-t's.
        gamma: The tails' index over beta, above 0; inf is the exponential power distribution.
        loc: The centre: one number, or an array of shape (..., d).
        scale_tril: A lower triangular factor, of shape (..., d, d). It must be given.
        scale: If given, the length of each row of `scale_tril`; `LocScaleReparam` uses it.
        sampler: "auto", or "rejection" for the paper's kind of sampler.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> from twint_jax.distributions import MultivariateGeneralizedTwinT
        >>> MultivariateGeneralizedTwinT([1.0, 2.0], 3.0, [0.0], [[1.0]]).batch_shape
        (2,)
    """

    def __init__(
        self,
        beta: Numbers,
        gamma: Numbers,
        loc: Numbers = 0.0,
        scale_tril: Numbers | None = None,
        *,
        scale: Numbers | None = None,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> None:
        placing = placing_arrays(loc, scale_tril, scale)
        self._bind_placed(
            beta, gamma, placing=placing, sampler=sampler, validate_args=validate_args
        )

    @classmethod
    def from_moments(
        cls,
        beta: Numbers,
        gamma: Numbers,
        mean: Numbers = 0.0,
        covariance_matrix: Numbers | None = None,
        *,
        covariance_tril: Numbers | None = None,
        sampler: str = "auto",
        validate_args: bool | None = None,
    ) -> Self:
        """The member with this mean, and this covariance or Cholesky factor of one.

        For those to exist, beta * gamma must be above 2.
        """
        tril = scale_tril_for(cls._family, (beta, gamma), covariance_matrix, covariance_tril)
        return cls(beta, gamma, mean, tril, sampler=sampler, validate_args=validate_args)


class FittedStudentT(UnivariateBase, family=student.declaration):
    """What a fit of "t" returns: NumPyro's `StudentT` lacks `df=inf` and log tails."""

    def __init__(
        self,
        df: Numbers,
        loc: Numbers = 0.0,
        scale: Numbers = 1.0,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self._bind(df, loc, scale, sampler="auto", validate_args=validate_args)


BY_FAMILY = {
    cls._family.name: cls
    for base in (UnivariateBase, EllipticalBase)
    for cls in base.__subclasses__()
}


def class_of_fit(family: str) -> type[Distribution]:
    classes = {"normal": Normal} | BY_FAMILY
    if family not in classes:
        raise NotImplementedError(
            f"The {family} family has no NumPyro class; use quantile instead."
        )
    return classes[family]
