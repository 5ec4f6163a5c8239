"""A factor's code on a table of several groups, so that no row sees another group's.

Code such as `lag(x)` or `x - x.mean()` is run on each group alone. The transforms that learn
categories and centres are run on the whole table, so that a coefficient means the same in every
group, but what they are given is computed group by group.
"""

import ast
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from twint_jax.fitting.inputs.labels import positions
from twint_jax.fitting.regression.formulas import row_masks
from twint_jax.fitting.regression.formulas.expressions import Expression, is_stateful

_OF_CATEGORIES = (TRANSFORMS["C"], TRANSFORMS["hashed"])
_ROW_BY_ROW = (TRANSFORMS["I"], abs, np.where, np.clip)  # beside NumPy's ufuncs
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare)
_OWN_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def _called(node: ast.AST, objects: Mapping[str, object]) -> object:
    """The function of a call, if that is a name or a module's member; or else None."""
    match node:
        case ast.Call(func=ast.Name(id=symbol)):
            return objects.get(symbol)
        case ast.Call(func=ast.Attribute(value=ast.Name(id=symbol), attr=member)):
            return getattr(objects.get(symbol), member, None)
    return None


def _learns(node: ast.AST, objects: Mapping[str, object]) -> bool:
    function = _called(node, objects)
    original = getattr(function, "__wrapped__", function)  # under a check of its size
    is_learner = is_stateful(function) or any(original is known for known in _OF_CATEGORIES)
    return is_learner and isinstance(node, ast.Call) and bool(node.args)


def _is_row_by_row(node: ast.AST, objects: Mapping[str, object]) -> bool:
    """Whether it surely looks at no other row, but to learn from the whole table."""
    if isinstance(node, ast.Call):
        if _learns(node, objects):
            return _is_row_by_row(node.args[0], objects)
        function = _called(node, objects)
        is_ufunc = isinstance(function, np.ufunc) and function.signature is None
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        is_known = is_ufunc or any(function is known for known in _ROW_BY_ROW)
        return is_known and all(_is_row_by_row(argument, objects) for argument in arguments)
    if isinstance(node, _ARITHMETIC):
        operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        return all(_is_row_by_row(operand, objects) for operand in operands)
    return isinstance(node, ast.Name | ast.Constant)


def may_read_other_rows(expression: Expression) -> bool:
    return not _is_row_by_row(ast.parse(expression.code, mode="eval").body, expression.objects)


def learns_from_the_data(expression: Expression) -> bool:
    return any(map(is_stateful, expression.objects.values()))


def _in_own_order(part: object, index: pd.Index) -> row_masks.Rows:
    """One group's value, with a row for each of its rows."""
    if isinstance(part, pd.api.extensions.ExtensionArray):
        part = pd.Series(part).set_axis(index)
    rows = part if isinstance(part, pd.Series | pd.DataFrame) else np.asarray(part)
    if rows.shape[:1] != (len(index),):
        raise ValueError(f"it has shape {rows.shape} for a group of {len(index)} rows")
    places = None if isinstance(rows, np.ndarray) else positions("it", rows.index, index)
    return rows if places is None else rows.take(places)


def _joined(parts: list[Any], indexes: list[pd.Index]) -> object:
    """The groups' values, end to end."""
    first = parts[0]
    if isinstance(first, FactorValues):
        whole = _joined(list(map(row_masks.unwrapped, parts)), indexes)
        return FactorValues(whole, metadata=first.__formulaic_metadata__)
    if isinstance(first, dict):
        return {field: _joined([part[field] for part in parts], indexes) for field in first}
    ordered = list(map(_in_own_order, parts, indexes))
    if isinstance(ordered[0], np.ndarray):
        return np.concatenate(ordered)
    return pd.concat(ordered, ignore_index=True)


class _Stages(ast.NodeTransformer):
    """Evaluates code from the inside out. Each value that has rows is bound to a symbol."""

    def __init__(
        self,
        expression: Expression,
        columns: Mapping[str, pd.Series],
        state: dict[str, Any],
        groups: pd.Series,
    ):
        self.objects = expression.objects
        self.by_row: dict[str, object] = {s: columns[n] for s, n in expression.columns.items()}
        self.state = state
        self.index = groups.index
        self.order = np.argsort(groups.to_numpy(), kind="stable")
        changes = np.flatnonzero(np.diff(groups.to_numpy()[self.order])) + 1
        self.spans = list(itertools.starmap(slice, itertools.pairwise([0, *changes, len(groups)])))

    def _bound(self, value: object) -> ast.Name:
        symbol = f"_stage_{len(self.by_row)}"
        self.by_row[symbol] = value
        return ast.Name(symbol, ast.Load())

    def _on_whole_table(self, node: ast.expr) -> object:
        return stateful_eval(ast.unparse(node), self.by_row | self.objects, None, self.state, None)

    def _on_each_group(self, node: ast.expr) -> object:
        code = compile(ast.unparse(node), "<formula>", "eval")
        used = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
        gathered = {s: row_masks.take(v, self.order) for s, v in self.by_row.items() if s in used}
        parts = [
            eval(code, self.objects | {s: row_masks.take(v, span) for s, v in gathered.items()})
            for span in self.spans
        ]
        index = self.index[self.order]
        whole = _joined(parts, [index[span] for span in self.spans])
        return row_masks.labelled(row_masks.take(whole, np.argsort(self.order)), self.index)

    def visit(self, node: ast.AST) -> ast.AST:
        """The node, with each call that learns replaced by its value."""
        if isinstance(node, ast.Call) and _learns(node, self.objects):
            return self._bound(self.value(node))
        return node if isinstance(node, _OWN_SCOPES) else self.generic_visit(node)

    def value(self, node: ast.expr) -> object:
        if isinstance(node, ast.Call) and _learns(node, self.objects):
            node.args[0] = self._bound(self.value(node.args[0]))
            return self._on_whole_table(node)
        self.visit(node)
        if _is_row_by_row(node, self.objects):
            return self._on_whole_table(node)
        return self._on_each_group(node)


def evaluate(
    expression: Expression,
    columns: Mapping[str, pd.Series],
    state: dict[str, Any],
    groups: pd.Series,
) -> object:
    """The code's value, group by group. `groups` has a code for each row, under its label."""
    if not may_read_other_rows(expression):
        return expression.evaluate(columns, state)
    with np.errstate(all="ignore"):
        stages = _Stages(expression, columns, state, groups)
        return stages.value(ast.parse(expression.code, mode="eval").body)
