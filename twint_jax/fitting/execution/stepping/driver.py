"""Fits series from Python, which passes between the search and a user's function.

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
import numpy as np
from jax import Array

from twint_jax.fitting.execution import chunks, plans, programs, solver
from twint_jax.fitting.execution.compiling import compilation, in_turn
from twint_jax.fitting.execution.compiling.compilation import CompilerOptions
from twint_jax.fitting.execution.environment import own_settings
from twint_jax.fitting.execution.programs import FunctionKernel, Kernel, Program, Signature
from twint_jax.fitting.execution.solver import Solver
from twint_jax.fitting.execution.stepping import memory
from twint_jax.fitting.execution.task import Task
from twint_jax.mle.models.interface.user_function import FunctionModel, Question, Shape

if TYPE_CHECKING:
    from twint_jax.fitting.execution.stepping.pausing import Pausing

_BLOCKS_KEPT = 512  # a search has 5 to 25


@dataclass(frozen=True)
class _Search:
    """The fit of one series, by a model that has no function and asks these questions instead."""

    solver: Solver
    questions: tuple[Question, ...]
    shapes: tuple[Shape, ...]  # of the arrays of one series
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
        asking.fit_series,
        [jax.ShapeDtypeStruct(shape, search.dtype) for shape in search.shapes],
        message_size=max(search.answer_size, *requests),
        reply_size=search.reply_size,
    )


@dataclass(frozen=True)
class Block(Kernel):
    """The first takes some series; and any other takes their memories and the last replies."""

    search: _Search
    number: int

    scalar_types = (np.int32,)  # how many series are real

    def __call__(self, *arguments: Array) -> Array:
        count, *arrays = arguments
        traced = _traced(self.search)
        of_one = functools.partial(traced.resume, self.number) if self.number else traced.begin
        return in_turn.answers(of_one, count, arrays, traced.size, self.search.solver.is_one_kernel)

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
    """From each series' columns, and the arguments of its question, to the function's reply."""

    model: FunctionModel
    question: Question
    size: int
    is_one_kernel: bool

    scalar_types = (np.int32,)

    def _reply(self, columns: Array, message: Array) -> Array:
        method = getattr(self.model, self.question.method)
        reply = method(columns, *memory.split(message, self.question.arguments))
        return memory.joined(reply, self.size)

    def __call__(self, *arguments: Array) -> Array:
        count, *arrays = arguments
        return in_turn.answers(self._reply, count, arrays, self.size, self.is_one_kernel)

    def compiler_options(self, platform: str) -> CompilerOptions:
        options = compilation.options_for_sums(platform, may_reorder=False)
        if self.is_one_kernel:
            return options | compilation.options_for_one_kernel()
        return options | compilation.options_for_short_sums(platform)


class _Driver:
    """It is used under `own_settings`, and finds or compiles each program on first need."""

    def __init__(self, model: FunctionModel, whole: Signature):
        assert isinstance(whole.kernel, Solver)
        self._at_once, rows = whole.shapes[0]
        bare = dataclasses.replace(whole.kernel, model=model.without_function())
        shapes = tuple(shape[1:] for shape in whole.shapes)
        self._model = model
        self._whole = whole
        self._search = _Search(bare, model.questions(rows, whole.dtype), shapes, whole.dtype)
        self._later_blocks: dict[int, Program] = {}
        self._repliers: dict[int, Program] = {}

    def _signature(self, kernel: Kernel, *shapes: Shape) -> Signature:
        """The shapes are those of one series' arrays."""
        of_chunk = tuple((self._at_once, *shape) for shape in shapes)
        return self._whole._replace(kernel=kernel, shapes=of_chunk)

    def _message_size(self, question: int) -> int:
        return memory.size_of(self._search.questions[question].arguments)

    def _replier(self, question: int, columns: Shape) -> Program:
        if question not in self._repliers:
            kernel = _Reply(
                self._model,
                self._search.questions[question],
                self._search.reply_size,
                self._search.solver.is_one_kernel,
            )
            signature = self._signature(kernel, columns, (self._message_size(question),))
            self._repliers[question] = plans.for_one_series(signature)
        return self._repliers[question]

    def _begun(self, task: Task, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The memories of a chunk's series after the first block, and their columns."""
        count = len(positions)
        chunk = chunks.padded(self._whole, jax.tree.leaves(task.take(positions)), count)
        signature = self._signature(Block(self._search, 0), *self._search.shapes)
        memories = programs.program(signature)(np.int32(count), *chunk)
        data = jax.tree.unflatten(self._search.solver.structure, chunk).data
        return memories[:count], self._model.inputs(data)[:count]

    def _find_later_blocks(self, first_memory: np.ndarray, columns: Shape) -> None:
        """Other threads begin on them while this one traces the user's function."""
        shapes = first_memory.shape, (self._search.reply_size,)

        def find(number: int) -> None:
            signature = self._signature(Block(self._search, number), *shapes)
            self._later_blocks[number] = programs.program(signature)

        numbers = range(1, memory.heading_of(first_memory).blocks)
        chunks.side_by_side(find, numbers, meanwhile=lambda: self._replier(0, columns))

    def packed_solutions(self, task: Task, positions: np.ndarray) -> np.ndarray:
        """Each trip runs the block that most series are waiting for, on a chunk of them."""
        in_chunks = np.split(positions, range(self._at_once, len(positions), self._at_once))
        memories, columns = map(np.concatenate, zip(*(self._begun(task, k) for k in in_chunks)))
        if not self._later_blocks:
            self._find_later_blocks(memories[0], columns.shape[1:])
        own_memories, own_columns = (
            chunks.buffer((self._at_once, *each.shape[1:]), each.dtype, rows=self._at_once)
            for each in (memories, columns)
        )
        replies = np.zeros((self._at_once, self._search.reply_size), memories.dtype)

        questions, blocks, _ = memory.heading_of(memories)
        while (is_waiting := questions != memory.FINISHED).any():
            block = int(np.bincount(blocks[is_waiting]).argmax())
            places = np.flatnonzero(is_waiting & (blocks == block))[: self._at_once]
            count = np.int32(len(places))
            own_memories[:count] = memories[places]
            question = int(questions[places[0]])  # a block always follows the same one
            if question != memory.NO_QUESTION:
                own_columns[:count] = columns[places]
                messages = memory.message_in(own_memories, self._message_size(question))
                replies = self._replier(question, columns.shape[1:])(count, own_columns, messages)
            resumed = self._later_blocks[block](count, own_memories, replies)[:count]
            memories[places] = resumed
            questions[places], blocks[places], _ = memory.heading_of(resumed)
        return memory.message_in(memories, self._search.answer_size).astype(float)


def packed_solutions(task: Task, wanted: np.ndarray, whole: Signature) -> np.ndarray:
    """Those of the `wanted` series. `whole` is the program that would fit a chunk of them."""
    assert isinstance(task.model, FunctionModel)
    # Series that go one at a time may be long, and then only one's memory is kept.
    lots = wanted[:, None] if whole.shapes[0][0] == 1 else [wanted]
    with own_settings(task.dtype), np.errstate(over="ignore"):
        driver = _Driver(task.model, whole)
        return np.concatenate([driver.packed_solutions(task, positions) for positions in lots])
