"""What only some models can do. Shared code asks whether a model has one of these bases."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from twint_jax.mle.core.parameters import SCALE, Parameters
from twint_jax.mle.models.interface.likelihood import Likelihood
from twint_jax.mle.models.interface.model import Model, Problem
from twint_jax.mle.models.interface.solution import ErrorKind, Solution
from twint_jax.mle.optimize.objective import Peak


class RowLaw(NamedTuple):
    """Each row's distribution, before any known error on the row is allowed for."""

    shapes: dict[str, np.ndarray]
    scale: np.ndarray
    centre: np.ndarray
    centre_is_mode: bool  # or else it is loc


class HasRowLaws(Model):
    """A model that gives each row a member of its family, whatever the other rows hold."""

    @abstractmethod
    def law_of_rows(
        self, estimates: Mapping[str, np.ndarray], lines: Mapping[str, np.ndarray]
    ) -> RowLaw:
        """`lines` has, under each covariate's name, its fitted line or curve at those rows."""


class HasDesigns(Model):
    """A model whose covariates are linear designs, to which columns of zeros add nothing."""

    @property
    @abstractmethod
    def design_columns(self) -> dict[str, int]:
        """The width of each design."""

    @abstractmethod
    def with_spare_columns(self) -> Self:
        """A model with more coefficients, whose program small inputs of many widths can share."""

    @property
    @abstractmethod
    def reads_start_weights(self) -> bool:
        """Whether remote rows of its design can capture its search; see `Data.start_weights`."""

    def with_triage(self) -> Self:
        """The model whose fit has the detail "is_worth_screening", if it has such a form."""
        return self


class SolvesItself(Model):
    """A model whose estimates are not at a likelihood's peak, so that the search cannot serve."""

    @abstractmethod
    def solution(self, problem: Problem, kind: ErrorKind) -> Solution[Array]:
        """That of one series, in the units of the problem."""

    def fewest_rows(self, is_free: np.ndarray) -> int:
        """The noise gets what rows the coefficients leave, even if that is only one."""
        is_noise = [owner.is_shape or owner is SCALE for owner in self.layout.owners()]
        return int(np.sum(is_free & ~np.array(is_noise))) + 1


class DefersCovariance(Model):
    """A model with too many parameters for a Hessian to be formed with each fit."""

    most_coordinates_with_hessian: ClassVar[int]

    @abstractmethod
    def with_hessian(self) -> Model | None:
        """The same model in a form that has a Hessian, if that is within the limit."""

    @abstractmethod
    def errors_without_covariance(self, likelihood: Likelihood, peak: Peak) -> Parameters:
        """The standard errors at this peak of its likelihood, in standard units."""


def covariance_size(model: Model) -> int:
    """The side of the covariance matrix that comes with a fit; 0 if none does."""
    return 0 if isinstance(model, DefersCovariance) else model.layout.size
