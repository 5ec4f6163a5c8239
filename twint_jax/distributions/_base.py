"""What the NumPyro classes share: shapes, pytree behaviour, and methods over `stats`."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from twint_jax.distributions._protocol import ShapedByParameters, at_rank
from twint_jax.special._arrays import as_array
from twint_jax.special._modes import numpy_promotion
from twint_jax.stats import _elliptical, _truncated, _univariate
from twint_jax.stats._family import Family
from twint_jax.stats._functions import check_route, compiled

Result = TypeVar("Result")


class Declared(ShapedByParameters):
    """A distribution whose parameters and formulas come from a family's declaration."""

    _family: ClassVar[Family]
    _placing: ClassVar[dict[str, Any]]
    _functions: ClassVar[Any]
    pytree_aux_fields = ("sampler",)

    def __init_subclass__(cls, family: Family | None = None, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if family is not None:
            cls._family = family
            cls.arg_constraints = {
                shape.name: constraints.interval(shape.low, shape.high)
                if shape.high < np.inf
                else constraints.positive
                for shape in family.shapes
            } | cls._placing
            cls.reparametrized_params = list(cls.arg_constraints)

    @numpy_promotion()
    def _bind(
        self, *values: Any, sampler: str, validate_args: bool | None, event: tuple[int, ...] = ()
    ) -> None:
        self.sampler = check_route("sampler", sampler, "rejection")
        for name, value in zip(self.arg_constraints, values):
            setattr(self, name, as_array(name, value))
        batch = self.batch_shape
        for name, constraint in self.arg_constraints.items():
            setattr(self, name, at_rank(getattr(self, name), len(batch) + constraint.event_dim))
        super().__init__(batch, event, validate_args=validate_args)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = (
            (np.shape(getattr(self, n)), c.event_dim) for n, c in self.arg_constraints.items()
        )
        return jnp.broadcast_shapes(*(shape[: len(shape) - event] for shape, event in shapes))

    def _parameters(self) -> list[Any]:
        return [getattr(self, name) for name in self.arg_constraints]

    def _call(self, generic: Callable[..., Result], *first: Any, **options: Any) -> Result:
        arrays = (as_array("value", value) for value in first)
        return compiled(generic, self._family)(*arrays, *self._parameters(), **options)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = tuple(sample_shape) + self.batch_shape
        return self._call(self._functions.sample, key, shape=shape, method=self.sampler)

    @numpy_promotion()
    def log_prob(self, value: ArrayLike, intermediates: Any = None) -> Array:
        return self._log_prob(as_array("value", value))

    @validate_sample
    def _log_prob(self, value: Array) -> Array:
        return self._call(self._functions.logpdf, value)

    @property
    def mean(self) -> Array:
        return self._call(self._functions.mean)

    def entropy(self) -> Array:
        return self._call(self._functions.entropy)


class UnivariateBase(Declared):
    support = constraints.real
    _placing: ClassVar[dict[str, Any]] = {"loc": constraints.real, "scale": constraints.positive}
    _functions: ClassVar[Any] = _univariate

    @property
    def variance(self) -> Array:
        return self._call(_univariate.var)

    @property
    def mode(self) -> Array:
        return self._call(_univariate.mode)

    def cdf(self, value: ArrayLike) -> Array:
        return self._call(_univariate.cdf, value)

    def log_cdf(self, value: ArrayLike) -> Array:
        return self._call(_univariate.logcdf, value)

    def log_sf(self, value: ArrayLike) -> Array:
        return self._call(_univariate.logsf, value)

    def icdf(self, q: ArrayLike) -> Array:
        return self._call(_univariate.ppf, q)

    def expected_shortfall(self, q: ArrayLike) -> Array:
        """E[X | X <= icdf(q)]."""
        return self._call(_univariate.expected_shortfall, q)

    def _invert_log_tails(self, log_lower: Array, log_upper: Array) -> Array:
        return self._call(_univariate.invert_log_tails, log_lower, log_upper)

    def _moments_between(self, low: ArrayLike, high: ArrayLike) -> tuple[Array, Array]:
        return self._call(_truncated.mean_and_variance, low, high)


class EllipticalBase(Declared):
    support = constraints.real_vector
    _placing: ClassVar[dict[str, Any]] = {
        "loc": constraints.real_vector,
        "scale_tril": constraints.lower_cholesky,
    }
    _functions: ClassVar[Any] = _elliptical
    loc: Array
    scale_tril: Array

    @numpy_promotion()
    def _bind_placed(
        self, *shapes: Any, loc: Any, scale_tril: Any, scale: Any, **rest: Any
    ) -> None:
        loc, tril = as_array("loc", loc), as_array("scale_tril", scale_tril)
        dim = _elliptical.check_event_shapes(np.shape(loc), np.shape(tril))
        if np.shape(loc)[-1:] != (dim,):
            loc = jnp.broadcast_to(loc, (*np.shape(loc)[:-1], dim))
        if scale is not None:
            tril = (as_array("scale", scale) / jnp.linalg.norm(tril, axis=-1))[..., None] * tril
        self._bind(*shapes, loc, tril, event=(dim,), **rest)

    @classmethod
    def infer_shapes(cls, *args: Any, **kwargs: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
        given = dict(zip(cls.arg_constraints, args)) | kwargs
        shapes = (given[name] for name in cls._family.shape_names)
        tril = given["scale_tril"]
        return jnp.broadcast_shapes(*shapes, given["loc"][:-1], tril[:-2]), tril[-1:]

    @property
    def scale(self) -> Array:
        """The scale of each coordinate, which is what `LocScaleReparam` decentres."""
        return jnp.linalg.norm(self.scale_tril, axis=-1)

    @property
    def covariance_matrix(self) -> Array:
        return self._call(_elliptical.cov)

    @property
    def variance(self) -> Array:
        return jnp.diagonal(self.covariance_matrix, axis1=-2, axis2=-1)

    @property
    def mode(self) -> Array:
        return jnp.broadcast_to(self.loc, self.batch_shape + self.event_shape)
