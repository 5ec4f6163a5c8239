"""Fits series one by one from Python, which passes between the search and a user's function.

The search is the one that a batch compiles whole, paused wherever it needs the function. Its
programs hold none of the user's code, so they serve every function with as many parameters, and a
new function costs only its own compilation.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from twint_jax.fitting.execution import chunks, compilation, plans, programs, solver
from twint_jax.fitting.execution.compilation import CompilerOptions
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.programs import FunctionKernel, Kernel, Program, Signature
from twint_jax.fitting.execution.solver import Solver
from twint_jax.fitting.execution.stepping import memory
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.models.common.rows import Series
from twint_jax.mle.models.common.user_function import FunctionModel, Question, Shape

if TYPE_CHECKING:
    from twint_jax.fitting.execution.stepping.pausing import Pausing

_BLOCKS_KEPT = 512  # a search has 5 to 25


@dataclass(frozen=True)
class _Search:
    """The fit of one series, by a model that has no function and asks these questions instead."""

    solver: Solver
    questions: tuple[Question, ...]
    shapes: tuple[Shape, ...]  # of the arrays of a chunk of one series
    dtype: np.dtype

    @property
    def answer_size(self) -> int:
        return solver.packed_size(self.solver.model)

    @property
    def reply_size(self) -> int:
        return max(memory.size_of(question.reply) for question in self.questions)


@functools.lru_cache(1)  # for all of its blocks, which are compiled together
def _traced(search: _Search) -> "Pausing":
    from twint_jax.fitting.execution.stepping import pausing  # whose `jax.extend` loads slowly

    numbers = {question.method: k for k, question in enumerate(search.questions)}

    def relay(method: str, arguments: Sequence[Array]) -> list[Array]:
        return pausing.ask(numbers[method], arguments, search.questions[numbers[method]].reply)

    model = search.solver.model
    assert isinstance(model, FunctionModel)
    asking = dataclasses.replace(search.solver, model=dataclasses.replace(model, relay=relay))
    requests = [memory.size_of(question.arguments) for question in search.questions]
    return pausing.Pausing(
        lambda *chunk: asking.fit_series(chunk, 0, is_first=jnp.asarray(False)),
        [jax.ShapeDtypeStruct(shape, search.dtype) for shape in search.shapes],
        message_size=max(search.answer_size, *requests),
        reply_size=search.reply_size,
    )


@dataclass(frozen=True)
class Block(Kernel):
    """The first takes a series; and any other takes the memory and the last reply."""

    search: _Search
    number: int

    def __call__(self, *arguments: Array) -> Array:
        traced = _traced(self.search)
        return traced.resume(self.number, *arguments) if self.number else traced.begin(*arguments)

    @property
    def is_built_in(self) -> bool:
        return self.search.solver.is_built_in

    @property
    def programs_kept(self) -> int:
        return _BLOCKS_KEPT

    def compiler_options(self, platform: str) -> CompilerOptions:
        return self.search.solver.compiler_options(platform)


@dataclass(frozen=True)
class _Reply(FunctionKernel):
    """From a series' columns, and the arguments of a question, to the function's reply."""

    model: FunctionModel
    question: Question
    size: int

    def __call__(self, *arguments: Array) -> Array:
        columns, message = arguments
        method = getattr(self.model, self.question.method)
        reply = method(columns, *memory.split(message, self.question.arguments))
        return memory.joined(reply, self.size)

    def compiler_options(self, platform: str) -> CompilerOptions:
        options = compilation.options_for_sums(platform, may_reorder=False)
        return options | compilation.options_for_short_sums(platform)


class _Driver:
    """It is used under `own_settings`, and finds or compiles each program on first need."""

    def __init__(self, model: FunctionModel, whole: Signature):
        assert isinstance(whole.kernel, Solver)
        _, rows = whole.shapes[0]
        bare = dataclasses.replace(whole.kernel, model=model.without_function())
        self._model = model
        self._whole = whole
        self._search = _Search(bare, model.questions(rows, whole.dtype), whole.shapes, whole.dtype)
        self._later_blocks: dict[int, Program] = {}
        self._repliers: dict[int, Program] = {}

    def _program(self, kernel: Kernel, *shapes: Shape) -> Program:
        return programs.program(self._whole._replace(kernel=kernel, shapes=shapes))

    def _find_later_blocks(self, first_memory: np.ndarray, columns: np.ndarray) -> None:
        """Other threads begin on them while this one traces the user's function."""
        shapes = first_memory.shape, (self._search.reply_size,)

        def find(number: int) -> None:
            self._later_blocks[number] = self._program(Block(self._search, number), *shapes)

        numbers = range(1, memory.heading_of(first_memory).blocks)
        chunks.side_by_side(find, numbers, meanwhile=lambda: self._replier(0, columns))

    def _message_size(self, question: int) -> int:
        return memory.size_of(self._search.questions[question].arguments)

    def _replier(self, question: int, columns: np.ndarray) -> Program:
        if question not in self._repliers:
            kernel = _Reply(self._model, self._search.questions[question], self._search.reply_size)
            shapes = columns.shape, (self._message_size(question),)
            signature = self._whole._replace(kernel=kernel, shapes=shapes)
            self._repliers[question] = plans.for_one_series(signature)
        return self._repliers[question]

    def packed_solution(self, series: Series[np.ndarray]) -> np.ndarray:
        """`series` is one, on a leading axis."""
        search = self._search
        chunk = chunks.padded(self._whole, jax.tree.leaves(series))
        padded = jax.tree.unflatten(search.solver.structure, [array[0] for array in chunk])
        columns = self._model.inputs(padded.data)

        state = self._program(Block(search, 0), *search.shapes)(*chunk)
        if not self._later_blocks:
            self._find_later_blocks(state, columns)
        reply = np.zeros(search.reply_size, search.dtype)
        while (heading := memory.heading_of(state)).question != memory.FINISHED:
            if heading.question != memory.NO_QUESTION:
                message = memory.message_in(state, self._message_size(heading.question))
                reply = self._replier(heading.question, columns)(columns, message)
            state = self._later_blocks[heading.next_block](state, reply)
        return memory.message_in(state, search.answer_size)


def packed_solutions(task: Task, wanted: np.ndarray, whole: Signature) -> np.ndarray:
    """Those of the `wanted` series. `whole` is the program that would fit one of them alone."""
    assert isinstance(task.model, FunctionModel)
    with own_settings(task.dtype), np.errstate(over="ignore"):
        driver = _Driver(task.model, whole)
        return np.array([driver.packed_solution(task.take(one)) for one in wanted[:, None]], float)
