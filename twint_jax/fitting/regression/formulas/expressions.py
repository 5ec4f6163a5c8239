"""A factor's code, such as `center(np.log(x))`, with each name in it bound to what it means.

formulaic looks every name up among the columns first, so a column called `np` or `scale` would
hide the function. Its `required_variables` also leaves out the columns of a stateful transform. So
the names are read from the code's syntax tree, by the part that each one plays.
"""

import ast
import builtins
import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Mapping, Sized
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.stateful_transforms import stateful_eval

from twint_jax.fitting.execution.limits import MOST_COLUMNS
from twint_jax.fitting.regression.formulas import row_masks
from twint_jax.fitting.regression.scopes import Scope

_BASES = [TRANSFORMS[name] for name in ("poly", "bs", "cc", "cr", "hashed")]
_SIZES = ("degree", "df", "knots", "levels")  # their arguments that set a number of columns


class TooWide(ValueError):
    """Its text goes after the name of a factor."""


def without_accidents(scope: Scope) -> Scope:
    """`scope`, less the names that would hide one of formulaic's transforms by accident.

    Only a constant does so, or a function that the caller's own module defines. So `log(x)` still
    works after `from math import log`.
    """

    def is_meant(value: object) -> bool:
        is_own = inspect.isfunction(value) and value.__module__ == scope.get("__name__")
        return is_own or np.isscalar(value) or isinstance(value, list | tuple | np.ndarray)

    return {n: value for n, value in scope.items() if n not in TRANSFORMS or is_meant(value)}


def is_stateful(value: object) -> TypeGuard[Callable[..., object]]:
    """Whether it is a transform that learns from the data, as `center` does."""
    return callable(value) and getattr(value, "__is_stateful_transform__", False) is True


def _skipping_missing(transform: Callable[..., object]) -> Callable[..., object]:
    """A stateful transform that learns from the values that are there, and keeps the gaps."""

    @functools.wraps(transform)  # which carries over formulaic's mark of a stateful transform
    def skipping(data: object, *args: object, **kwargs: object) -> object:
        present = ~row_masks.missing(data)
        if present.all():
            return transform(data, *args, **kwargs)
        return row_masks.spread(transform(row_masks.take(data, present), *args, **kwargs), present)

    return skipping


def _within_limit(transform: Callable[..., object]) -> Callable[..., object]:
    """A basis of polynomials, splines or hashes that refuses a vast size before it is built."""

    @functools.wraps(transform)
    def checked(*args: object, **kwargs: object) -> object:
        for size in (*args[1:3], *map(kwargs.get, _SIZES)):
            count = len(size) if isinstance(size, Sized) else size
            if isinstance(count, numbers.Real) and float(count) > MOST_COLUMNS:
                raise TooWide(
                    f"has {count:,} columns, and the limit is {MOST_COLUMNS}; ask for fewer."
                )
        return transform(*args, **kwargs)

    return checked


class Expression(NamedTuple):
    """Code in which each use of a name has become a symbol of its own."""

    code: str
    columns: dict[str, str]  # the column behind each symbol that is one
    objects: dict[str, object]  # and the function, module or constant behind each other
    from_scope: dict[str, object]  # the user's own among those, by their real names
    declares_categories: bool  # whether it calls C

    def evaluate(self, columns: Mapping[str, pd.Series], state: dict[str, Any]) -> object:
        """The code's value. Stateful transforms learn into `state`, or use what it holds."""
        symbols = {symbol: columns[name] for symbol, name in self.columns.items()} | self.objects
        with np.errstate(all="ignore"):  # log(-1) is a missing value like any other
            return stateful_eval(self.code, symbols, None, state, None)

    def compared(self) -> list["Expression"]:
        """The sides of its comparisons that read columns, as x in `x > 0` does."""
        sides = []
        for node in ast.walk(ast.parse(self.code, mode="eval")):
            for side in [node.left, *node.comparators] if isinstance(node, ast.Compare) else []:
                symbols = {name.id for name in ast.walk(side) if isinstance(name, ast.Name)}
                columns = {
                    symbol: name for symbol, name in self.columns.items() if symbol in symbols
                }
                if columns:
                    sides.append(self._replace(code=ast.unparse(side), columns=columns))
        return sides


class _Binder(ast.NodeTransformer):
    """Replaces each name with a new symbol, and notes what that stands for."""

    def __init__(
        self,
        column_names: Collection[str],
        scope: Scope,
        quoted: dict[str, str],
        local_names: set[str],
    ):
        self.column_names = column_names
        self.scope = scope
        self.quoted = quoted  # what was in backticks, by the identifier that stands in for it
        self.local_names = local_names  # variables of the code's own lambdas and comprehensions
        self.columns: dict[str, str] = {}
        self.objects: dict[str, object] = {}
        self.from_scope: dict[str, object] = {}
        self.declares_categories = False

    def _new_symbol(self) -> str:
        return f"_name_{len(self.columns) + len(self.objects)}"

    def _column(self, name: str) -> ast.Name:
        if name not in self.column_names:
            raise NameError(name)
        symbol = self._new_symbol()
        self.columns[symbol] = name
        return ast.Name(symbol, ast.Load())

    def _find(self, name: str, suits: Callable[[object], bool]) -> ast.Name | None:
        """The first thing of this name that suits its part: the user's, formulaic's, Python's."""
        for source in (self.scope, TRANSFORMS, vars(builtins)):
            if name in source and suits(source[name]):
                value = source[name]
                if source is self.scope:
                    self.from_scope[name] = value
                if callable(value) and any(value is basis for basis in _BASES):
                    value = _within_limit(value)
                if is_stateful(value):
                    value = _skipping_missing(value)
                symbol = self._new_symbol()
                self.objects[symbol] = value
                return ast.Name(symbol, ast.Load())
        return None

    def _is_free_name(self, node: ast.expr) -> TypeGuard[ast.Name]:
        return isinstance(node, ast.Name) and node.id not in self.local_names

    def _function(self, node: ast.expr) -> ast.expr:
        found = self._find(node.id, callable) if self._is_free_name(node) else None
        return found or self.visit(node)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        if node.id in self.local_names:
            return node
        name = self.quoted.get(node.id, node.id)
        found = None if name in self.column_names else self._find(name, lambda value: True)
        return found or self._column(name)

    def visit_Attribute(self, node: ast.Attribute) -> ast.Attribute:
        def is_namespace(value: object) -> bool:
            return (inspect.ismodule(value) or inspect.isclass(value)) and hasattr(value, node.attr)

        found = self._find(node.value.id, is_namespace) if self._is_free_name(node.value) else None
        node.value = found or self.visit(node.value)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        called = node.func.id if isinstance(node.func, ast.Name) else None
        if called == "Q" and not callable(self.scope.get("Q")) and len(node.args) == 1:
            return self._column(self._text(node.args[0]))
        self.declares_categories |= called == "C"
        node.func = self._function(node.func)
        for position, argument in enumerate(node.args):
            is_contrast = called == "C" and position == 1
            node.args[position] = self._function(argument) if is_contrast else self.visit(argument)
        for keyword in node.keywords:
            bind = self._function if keyword.arg == "contrasts" else self.visit
            keyword.value = bind(keyword.value)
        return node

    def _text(self, node: ast.expr) -> str:
        """The name in `Q("a name")`, or in `Q(variable)`."""
        if isinstance(node, ast.Name) and node.id in self.scope:
            self.from_scope[node.id] = self.scope[node.id]
            return str(self.scope[node.id])
        return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)


def bind(code: str, column_names: Collection[str], scope: Scope) -> Expression:
    """Settle what each name in `code` means. A NameError holds one that means nothing."""
    quoted: dict[str, str] = {}
    source = sanitize_variable_names(code, {}, quoted, template="_quoted_{}")
    tree = ast.parse(source, mode="eval")
    local_names = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    local_names |= {
        n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and type(n.ctx) is ast.Store
    }
    binder = _Binder(column_names, scope, quoted, local_names)
    return Expression(
        code=ast.unparse(binder.visit(tree)),
        columns=binder.columns,
        objects=binder.objects,
        from_scope=binder.from_scope,
        declares_categories=binder.declares_categories,
    )


def column_itself(name: str, column_names: Collection[str]) -> Expression:
    """The expression for a factor that is only a name, which must be a column's."""
    if name not in column_names:
        raise NameError(name)
    return Expression("_name_0", {"_name_0": name}, {}, {}, declares_categories=False)
