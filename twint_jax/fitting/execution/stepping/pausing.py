"""Cuts a computation that asks questions into blocks, between which it can pause.

The computation is written as usual, and calls `ask` for what it cannot work out itself. It is
traced, and a block ends at each question, and at each test of a loop that holds a question. Each
block is then a function from one vector, the memory, to the next memory. That holds whatever later
blocks will read, and says which block comes next and what must be asked first.

So a search is written once, and can either be compiled whole or be driven from Python.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike

from twint_jax.fitting.execution.stepping.memory import (
    FINISHED,
    NO_QUESTION,
    Heading,
    joined,
    split,
)
from twint_jax.mle.models.interface.user_function import Shape
from twint_jax.mle.tracing.row_by_row import equations

_ASK = core.Primitive("ask")
_ASK.multiple_results = True
_ASK.def_abstract_eval(
    lambda request, number, shapes: [request.update(shape=shape) for shape in shapes]
)


def ask(number: int, arguments: Sequence[Array], shapes: tuple[Shape, ...]) -> list[Array]:
    """The reply to the question with this number, which is arrays of these shapes."""
    return _ASK.bind(joined(arguments), number=number, shapes=shapes)


@dataclass(frozen=True, eq=False)
class _Variable:
    shape: Shape
    dtype: np.dtype

    @staticmethod
    def like(traced: core.Var) -> "_Variable":
        return _Variable(traced.aval.shape, traced.aval.dtype)  # type: ignore[attr-defined]


_Operand = _Variable | ArrayLike  # the second is a constant
_Computation = Callable[..., Sequence[ArrayLike]]


class _Assignment(NamedTuple):
    outputs: Sequence[_Variable]
    compute: _Computation
    inputs: Sequence[_Operand]


@dataclass
class _Block:
    number: int
    assignments: list[_Assignment] = field(default_factory=list)

    def assign(
        self, outputs: Sequence[_Variable], compute: _Computation, inputs: Sequence[_Operand]
    ) -> None:
        self.assignments.append(_Assignment(outputs, compute, inputs))

    def copy(self, outputs: Sequence[_Variable], inputs: Sequence[_Operand]) -> None:
        self.assign(outputs, lambda *values: values, inputs)

    def inherited(self) -> list[_Variable]:
        """The variables that it reads before it has assigned to them."""
        assigned: set[_Variable] = set()
        inherited = []
        for outputs, _, inputs in self.assignments:
            variables = (operand for operand in inputs if isinstance(operand, _Variable))
            inherited += [variable for variable in variables if variable not in assigned]
            assigned.update(outputs)
        return inherited


def _asks(equation: core.JaxprEqn) -> bool:
    bodies = core.jaxprs_in_params(equation.params)
    inside = (inner for body in bodies for inner in equations(body))
    return any(step.primitive is _ASK for step in (equation, *inside))


def _as_function(equation: core.JaxprEqn) -> _Computation:
    primitive = equation.primitive

    def compute(*values: ArrayLike) -> Sequence[Array]:
        results = primitive.bind(*values, **primitive.get_bind_params(equation.params))
        return results if primitive.multiple_results else [results]

    return compute


class _Blocks:
    """A traced computation, cut into blocks. The first is the one that reads the arguments."""

    def __init__(self, traced: core.ClosedJaxpr, message_size: int, reply_size: int):
        dtype = traced.out_avals[0].dtype
        self.arguments = [_Variable.like(variable) for variable in traced.jaxpr.invars]
        self.reply = _Variable((reply_size,), dtype)
        self.heading = Heading(*(_Variable((), np.dtype(np.int32)) for _ in Heading._fields))
        self.message = _Variable((message_size,), dtype)
        self.listed: list[_Block] = []
        self._current = self._new_block()

        (answer,) = self._add_program(traced, self.arguments)
        self._send(FINISHED, answer)
        self.listed[0].copy([self.heading.blocks], [len(self.listed)])

    def _new_block(self) -> _Block:
        self.listed.append(_Block(len(self.listed)))
        return self.listed[-1]

    def _send(self, question: int, contents: _Operand) -> None:
        (size,) = self.message.shape
        self._current.assign([self.message], lambda vector: [joined([vector], size)], [contents])
        self._current.copy([self.heading.question], [question])

    def _add_program(
        self, program: core.ClosedJaxpr, arguments: Sequence[_Operand]
    ) -> list[_Operand]:
        jaxpr = program.jaxpr
        operands = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments]))

        def read(atom: core.Var | core.Literal) -> _Operand:
            return atom.val if isinstance(atom, core.Literal) else operands[atom]

        for equation in jaxpr.eqns:
            results = self._add_equation(equation, [read(atom) for atom in equation.invars])
            operands.update(zip(equation.outvars, results))
        return [read(atom) for atom in jaxpr.outvars]

    def _add_equation(self, equation: core.JaxprEqn, inputs: list[_Operand]) -> Sequence[_Operand]:
        outputs = [_Variable.like(variable) for variable in equation.outvars]
        if not _asks(equation):
            self._current.assign(outputs, _as_function(equation), inputs)
            return outputs

        name = equation.primitive.name
        if name == "jit":
            return self._add_program(equation.params["jaxpr"], inputs)
        if name == "while":
            self._add_loop(equation, inputs, state=outputs)
        elif name == _ASK.name:
            self._add_question(equation, inputs, reply=outputs)
        else:
            raise NotImplementedError(f"Cannot pause inside {name}; write it as a while_loop.")
        return outputs

    def _add_question(
        self, equation: core.JaxprEqn, inputs: list[_Operand], reply: list[_Variable]
    ) -> None:
        number, shapes = equation.params["number"], equation.params["shapes"]
        self._send(number, *inputs)
        following = self._new_block()
        self._current.copy([self.heading.next_block], [following.number])
        self._current = following
        self._current.assign(reply, lambda vector: split(vector, shapes), [self.reply])

    def _add_loop(
        self, loop: core.JaxprEqn, inputs: list[_Operand], state: list[_Variable]
    ) -> None:
        """The inputs are the constants of its test, then those of its body, and then its state.

        A block that ends with the test goes on to the body's first question, in case the test
        passes. That work changes nothing outside the body, and saves a trip in each step.
        """
        test_constants = inputs[: loop.params["cond_nconsts"]]
        body_constants = inputs[len(test_constants) : len(inputs) - len(state)]
        heading = [self.heading.question, self.heading.next_block]

        def tested(new_state: Sequence[_Operand]) -> tuple[_Block, _Operand]:
            self._current.copy(state, new_state)
            (goes_on,) = self._add_program(loop.params["cond_jaxpr"], [*test_constants, *state])
            return self._current, goes_on

        before = tested(inputs[len(inputs) - len(state) :])
        self._current = opening = _Block(number=-1)
        end = tested(self._add_program(loop.params["body_jaxpr"], [*body_constants, *state]))
        self._current = after = self._new_block()

        def branch(goes_on: Array, question: Array, next_block: Array) -> list[Array]:
            return [
                jnp.where(goes_on, question, NO_QUESTION),
                jnp.where(goes_on, next_block, after.number),
            ]

        for block, goes_on in (before, end):
            block.assignments += opening.assignments
            block.assign(heading, branch, [goes_on, *heading])


class Pausing:
    """A function from arrays to one vector, which calls `ask`, as its blocks.

    A message is the arguments of a question, or the function's answer. Each message and each reply
    is padded to one size.
    """

    def __init__(
        self,
        function: Callable[..., Array],
        arguments: Sequence[jax.ShapeDtypeStruct],
        message_size: int,
        reply_size: int,
    ):
        blocks = _Blocks(jax.make_jaxpr(function)(*arguments), message_size, reply_size)
        inherited = [variable for block in blocks.listed[1:] for variable in block.inherited()]
        kept = dict.fromkeys([*blocks.heading, blocks.message, *inherited])
        kept.pop(blocks.reply, None)
        ends = np.cumsum([math.prod(variable.shape) for variable in kept]).tolist()
        self._blocks = blocks
        self._places = dict(zip(kept, map(slice, [0, *ends], ends)))
        self.size = ends[-1]  # of the memory

    def _recall(self, memory: Array, variable: _Variable) -> Array:
        return memory[self._places[variable]].reshape(variable.shape).astype(variable.dtype)

    def _with_changes(self, memory: Array, changed: dict[_Variable, ArrayLike]) -> Array:
        pieces = []
        unchanged_from = 0
        for variable, place in self._places.items():
            if variable in changed:
                pieces.append(memory[unchanged_from : place.start])
                pieces.append(jnp.asarray(changed[variable]).astype(memory.dtype))
                unchanged_from = place.stop
        return joined([*pieces, memory[unchanged_from:]])

    def _run(self, block: _Block, memory: Array, given: dict[_Variable, ArrayLike]) -> Array:
        inherited = (variable for variable in block.inherited() if variable not in given)
        recalled = {
            variable: self._recall(memory, variable) for variable in dict.fromkeys(inherited)
        }
        changed = dict(given)

        def value_of(operand: _Operand) -> ArrayLike:
            if not isinstance(operand, _Variable):
                return operand
            return changed[operand] if operand in changed else recalled[operand]

        for outputs, compute, inputs in block.assignments:
            changed.update(zip(outputs, compute(*map(value_of, inputs))))
        return self._with_changes(memory, changed)

    def begin(self, *arguments: Array) -> Array:
        """The memory after the first block."""
        blocks = self._blocks
        blank = jnp.zeros(self.size, blocks.message.dtype)
        return self._run(blocks.listed[0], blank, dict(zip(blocks.arguments, arguments)))

    def resume(self, block: int, memory: Array, reply: Array) -> Array:
        """The memory after a later block. Only one that follows a question reads the `reply`."""
        return self._run(self._blocks.listed[block], memory, {self._blocks.reply: reply})
