"""What the NumPyro classes share: shapes, pytree behaviour, and methods over `stats`."""

from collections.abc import Callable
from types import ModuleType
from typing import ClassVar, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from twint_jax.distributions._protocol import ShapedByParameters, at_rank
from twint_jax.special._arrays import Numbers, as_array
from twint_jax.special._modes import numpy_promotion
from twint_jax.stats import _elliptical, _truncated, _univariate
from twint_jax.stats._family import Domain, Family
from twint_jax.stats._functions import check_route, compiled

Result = TypeVar("Result")

Shape = tuple[int, ...]


def _constraint(domain: Domain) -> constraints.Constraint:
    if domain.is_bounded:
        return constraints.interval(domain.low, domain.high)
    return constraints.positive if domain.is_positive else constraints.real


class Declared(ShapedByParameters):
    """A distribution whose parameters and formulas come from a family's declaration."""

    _family: ClassVar[Family]
    _placing: ClassVar[dict[str, constraints.Constraint]]  # the parameters after the shapes
    _functions: ClassVar[ModuleType]  # `_univariate` or `_elliptical`
    pytree_aux_fields = ("sampler",)

    def __init_subclass__(cls, family: Family | None = None) -> None:
        super().__init_subclass__()
        if family is not None:
            cls._family = family
            shapes = {name: _constraint(domain) for name, domain in family.shapes}
            cls.arg_constraints = shapes | cls._placing
            cls.reparametrized_params = list(cls.arg_constraints)

    @numpy_promotion()
    def _bind(
        self, *values: Numbers, sampler: str, validate_args: bool | None, event_shape: Shape = ()
    ) -> None:
        """The body of `__init__`, for values in the order of `arg_constraints`."""
        self.sampler = check_route("sampler", sampler, "rejection")
        for name, value in zip(self.arg_constraints, values):
            setattr(self, name, as_array(name, value))
        batch = self.batch_shape
        for name, constraint in self.arg_constraints.items():
            setattr(self, name, at_rank(getattr(self, name), len(batch) + constraint.event_dim))
        super().__init__(batch, event_shape, validate_args=validate_args)

    def _shape_of_parameters(self) -> Shape:
        batches = []
        for name, constraint in self.arg_constraints.items():
            shape = np.shape(getattr(self, name))
            batches.append(shape[: len(shape) - constraint.event_dim])
        return jnp.broadcast_shapes(*batches)

    def _parameters(self) -> list[ArrayLike]:
        return [getattr(self, name) for name in self.arg_constraints]

    def _call(self, generic: Callable[..., Result], *first: Numbers, **options: object) -> Result:
        arrays = (as_array("value", value) for value in first)
        return compiled(generic, self._family)(*arrays, *self._parameters(), **options)

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape + event_shape`."""
        shape = tuple(sample_shape) + self.batch_shape
        return self._call(self._functions.sample, key, shape=shape, method=self.sampler)

    @numpy_promotion()
    def log_prob(self, value: Numbers, intermediates: None = None) -> Array:
        """The log density."""
        return self._log_prob(as_array("value", value))

    @validate_sample
    def _log_prob(self, value: Array) -> Array:
        return self._call(self._functions.logpdf, value)

    @property
    def mean(self) -> Array:
        """The mean, which is not finite if a tail is too heavy."""
        return self._call(self._functions.mean)

    def entropy(self) -> Array:
        """The differential entropy, in nats."""
        return self._call(self._functions.entropy)


class UnivariateBase(Declared):
    support = constraints.real
    _placing: ClassVar = {"loc": constraints.real, "scale": constraints.positive}
    _functions: ClassVar = _univariate

    @property
    def variance(self) -> Array:
        """The variance: inf if it diverges, and NaN if there is no finite mean."""
        return self._call(_univariate.var)

    @property
    def mode(self) -> Array:
        """The point of highest density."""
        return self._call(_univariate.mode)

    def cdf(self, value: Numbers) -> Array:
        """P(X <= value)."""
        return self._call(_univariate.cdf, value)

    def log_cdf(self, value: Numbers) -> Array:
        """log P(X <= value), accurate far out in the tail."""
        return self._call(_univariate.logcdf, value)

    def log_sf(self, value: Numbers) -> Array:
        """log P(X > value), accurate far out in the tail."""
        return self._call(_univariate.logsf, value)

    def icdf(self, q: Numbers) -> Array:
        """The quantile at q."""
        return self._call(_univariate.ppf, q)

    def expected_shortfall(self, q: Numbers) -> Array:
        """E[X | X <= icdf(q)]."""
        return self._call(_univariate.expected_shortfall, q)

    def _invert_log_tails(self, log_lower: Array, log_upper: Array) -> Array:
        return self._call(_univariate.invert_log_tails, log_lower, log_upper)

    def _moments_between(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        return self._call(_truncated.mean_and_variance, low, high)


def placing_arrays(
    loc: Numbers, scale_tril: Numbers | None, scale: Numbers | None
) -> tuple[ArrayLike, ArrayLike]:
    """`loc` with every coordinate, and `scale_tril` with rows of length `scale` if given."""
    if scale_tril is None:
        raise TypeError("scale_tril is missing; pass it, or give a covariance to from_moments.")
    centre = as_array("loc", loc)
    tril = as_array("scale_tril", scale_tril)
    dim = _elliptical.check_event_shapes(np.shape(centre), np.shape(tril))
    if np.shape(centre)[-1:] != (dim,):
        centre = jnp.broadcast_to(centre, (*np.shape(centre)[:-1], dim))
    if scale is not None:
        with numpy_promotion():
            tril = (as_array("scale", scale) / jnp.linalg.norm(tril, axis=-1))[..., None] * tril
    return centre, tril


class EllipticalBase(Declared):
    support = constraints.real_vector
    _placing: ClassVar = {"loc": constraints.real_vector, "scale_tril": constraints.lower_cholesky}
    _functions: ClassVar = _elliptical
    loc: Array
    scale_tril: Array

    def _bind_placed(
        self,
        *shapes: Numbers,
        placing: tuple[ArrayLike, ArrayLike],
        sampler: str,
        validate_args: bool | None,
    ) -> None:
        loc, tril = placing
        event = np.shape(tril)[-1:]
        self._bind(
            *shapes, loc, tril, sampler=sampler, validate_args=validate_args, event_shape=event
        )

    @classmethod
    def infer_shapes(cls, *args: Shape, **kwargs: Shape) -> tuple[Shape, Shape]:
        given = dict(zip(cls.arg_constraints, args)) | kwargs
        shapes = (given[name] for name in cls._family.shape_names)
        tril = given["scale_tril"]
        return jnp.broadcast_shapes(*shapes, given["loc"][:-1], tril[:-2]), tril[-1:]

    @property
    def scale(self) -> Array:
        """The lengths of the rows of `scale_tril`, which is what `LocScaleReparam` decentres."""
        return jnp.linalg.norm(self.scale_tril, axis=-1)

    @property
    def covariance_matrix(self) -> Array:
        """The covariance, which is not `scale_tril @ scale_tril.T`."""
        return self._call(_elliptical.cov)

    @property
    def precision_matrix(self) -> Array:
        """The inverse of `covariance_matrix`, or NaN if the tails are too heavy for one."""
        return self._call(_elliptical.precision)

    @property
    def variance(self) -> Array:
        """The variance: inf if it diverges, and NaN if there is no finite mean."""
        return jnp.diagonal(self.covariance_matrix, axis1=-2, axis2=-1)

    @property
    def mode(self) -> Array:
        """The point of highest density."""
        return jnp.broadcast_to(self.loc, self.batch_shape + self.event_shape)
