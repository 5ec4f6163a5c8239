"""The interface of a model.

A `Model` is what is known when a fit is compiled. Given one series it returns a `Likelihood`.
Batches, chunks, devices, statuses, standard errors, intervals and storage follow from those two.
What only some models can do is in `abilities`.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from twint_jax.mle.core.parameters import Layout, Parameter, Parameters
from twint_jax.mle.families import FAMILIES
from twint_jax.mle.models.interface.likelihood import Likelihood
from twint_jax.mle.models.interface.rows import Data, Series
from twint_jax.mle.optimize.linalg import LARGEST_ELIMINATION
from twint_jax.mle.optimize.objective import Box
from twint_jax.stats._family import Family

MODELS: dict[str, type["Model"]] = {}  # by `kind`


class Problem(NamedTuple):
    """One series, as a model is given it. Among its values, NaN marks one that was not given."""

    data: Data[Array]
    fixed: Parameters
    start: Parameters | None
    bounds: Box[Parameters] | None  # a user's, if the model holds their function
    log_gain: Array | float  # the log of any factor that y was magnified by; see `Model.lengths`
    prior: Array | None = None


class Workload(NamedTuple):
    """What a fit costs, from which a batch is divided into chunks."""

    numbers_per_row: int  # roughly, how many times a plain fit's memory one row takes
    takes_many_steps: bool = True  # dozens for an ordinary series, and far more for some
    has_dear_steps: bool = False  # so that it pays neither to pad a series far, nor to wait for one
    is_plain_arithmetic: bool = False  # so a short series needs no sort, scatter or library
    two_rounds_from: float = math.inf  # the length from which a first round finishes most series
    exact_length: int | None = None  # of the longest series, if it may be padded no further
    keeps_lengths_apart: bool = False  # padding would change the fit of a shorter group too


@dataclass(frozen=True)
class Model(ABC):
    """A frozen dataclass whose fields are built-in values: programs are cached by it, and pickled.

    A subclass writes the two abstract methods, and gives its name in pickles as
    `class Drift(Model, kind="drift")`. Pickles hold the fields that `stored_names.py` lists.
    """

    family: str  # the family of the noise; or, for a model that has none, a name for summaries

    kind: ClassVar[str]
    title: ClassVar[str] = "fit"  # in summaries, after the family's name
    event_rank: ClassVar[int] = 0  # the axes of one observation
    reads_measurement: ClassVar[bool] = False  # it allows for `Data.measurement`
    holds_function: ClassVar[bool] = False  # it is a `FunctionModel`
    # The parameters that are in the units of y, if no other changes with those units. Data that
    # are too small for XLA's arithmetic then arrive magnified.
    lengths: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind = kind
            MODELS[kind] = cls

    @abstractmethod
    def parameters(self) -> Sequence[Parameter]:
        """The parameters, in the order that results show them."""

    @abstractmethod
    def likelihood(self, problem: Problem) -> Likelihood:
        """The likelihood of one series."""

    @property
    def workload(self) -> Workload:
        return Workload(numbers_per_row=1 + self.layout.size // 4)

    @property
    def detail_sizes(self) -> dict[str, int]:
        """The length of each vector that a fit gives its estimator, beside the usual results."""
        return {}

    @property
    def calls_lapack(self) -> bool:
        """Whether its fit may factor a matrix, or solve with a factor."""
        return self.layout.size > LARGEST_ELIMINATION

    def fewest_rows(self, is_free: np.ndarray) -> int:
        """Those that a fit needs, if these elements of the flat vector are free."""
        return int(is_free.sum()) + 1

    def holding(self, names: Collection[str], series: Series[np.ndarray] | None = None) -> Self:
        """The model in coordinates that let these parameters be held, in these series."""
        return self

    def inconsistency(self, held: Mapping[str, Array | np.ndarray]) -> str:
        """What is wrong with these held values together, if that can be known yet."""
        if self.family not in FAMILIES:
            return ""
        family = self.declaration
        shapes = [held.get(shape.name, shape.domain.ordinary_value) for shape in family.shapes]
        if family.consistent is None or any(isinstance(shape, Array) for shape in shapes):
            return ""
        return "" if np.all(family.consistent(*shapes)) else family.if_inconsistent

    def for_second_attempt(self, cov_type: str) -> "Model | None":
        """A slower form of this model, for the series in which it finds no peak; if it has one."""
        return None

    @functools.cached_property
    def layout(self) -> Layout:
        if self.holds_function:  # which a shared layout would keep alive
            return Layout(tuple(self.parameters()))
        return _layout(self, self.declaration if self.family in FAMILIES else None)

    @property
    def declaration(self) -> Family:
        return FAMILIES[self.family].declaration


@functools.lru_cache(256)
def _layout(model: Model, declaration: Family | None) -> Layout:
    """Equal models share a layout, since working it out is a tenth of a small fit's time."""
    return Layout(tuple(model.parameters()))
