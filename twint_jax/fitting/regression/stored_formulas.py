"""A regression's formulas in a pickle.

formulaic's own objects are not stored. A design is learnt again from the columns that it used, when
it is first needed. Of the user's own names that a formula uses, constants are stored; a function
or a module is stored by the name that imports it, or else is looked for where `predict` is called.
"""

from __future__ import annotations

import contextlib
import inspect
import pkgutil
from typing import TYPE_CHECKING, Any

import numpy as np

from twint_jax.fitting.results.portable import from_plain, is_plain, to_plain

if TYPE_CHECKING:
    import pandas as pd

    from twint_jax.fitting.regression.formulas.designs import FormulaDesign
    from twint_jax.fitting.regression.scopes import Scope

StoredFormula = dict[str, Any]

_NOT_IMPORTABLE = (ImportError, AttributeError, ValueError)


def _import_path(value: object) -> str | None:
    if inspect.ismodule(value):
        return value.__name__
    path = f"{getattr(value, '__module__', '')}:{getattr(value, '__qualname__', '')}"
    with contextlib.suppress(*_NOT_IMPORTABLE):
        return path if pkgutil.resolve_name(path) is value else None
    return None


def store(design: FormulaDesign) -> StoredFormula:
    training = design.training
    plain = {name: to_plain(value) for name, value in training.from_scope.items()}
    code = [name for name, value in plain.items() if not is_plain(value)]
    return {
        "text": training.text,
        "dot_columns": training.dot_columns,
        "columns": {n: to_plain(c.reset_index(drop=True)) for n, c in training.columns.items()},
        "index": to_plain(training.index),
        "rows": training.rows,
        "groups": training.arrangement.codes,
        "group_names": to_plain(list(training.arrangement.names)),
        "order": training.arrangement.order,
        "learnt_from": training.arrangement.learnt_from,
        "constants": {name: value for name, value in plain.items() if name not in code},
        "import_paths": {name: _import_path(training.from_scope[name]) for name in code},
        # What the user's code gave, to tell whether code found later under its name is the same.
        "checksums": design.checksums() if code else None,
    }


def from_format_1(text: str, training: pd.DataFrame) -> StoredFormula:
    """Format 1 had a formula's text, with any `.` written out, and the rows that it used."""
    columns = training.reset_index(drop=True)
    return {
        "text": text,
        "dot_columns": [],
        "columns": {str(name): to_plain(column) for name, column in columns.items()},
        "index": to_plain(training.index),
        "rows": np.ones(len(training), bool),
        "constants": {},
        "import_paths": {},
        "checksums": None,
    }


def _scope(stored: StoredFormula, callers: Scope) -> dict[str, object]:
    scope = {name: from_plain(value) for name, value in stored["constants"].items()}
    for name, path in stored["import_paths"].items():
        if name in callers:
            scope[name] = callers[name]
        with contextlib.suppress(*_NOT_IMPORTABLE):
            scope[name] = pkgutil.resolve_name(path or "")
        if name not in scope:
            raise ValueError(
                f"The formula {stored['text']!r} uses {name!r}, which a pickle does not hold; "
                "define it where you ask for new rows."
            )
    return scope


def restore(stored: StoredFormula, callers: Scope) -> FormulaDesign:
    """The design that `store` was given. `callers` has the names that are visible to the user."""
    from twint_jax.fitting.regression.formulas.arrangement import Arrangement
    from twint_jax.fitting.regression.formulas.designs import Training, relearn

    training = Training(
        text=stored["text"],
        dot_columns=stored["dot_columns"],
        columns={name: from_plain(column) for name, column in stored["columns"].items()},
        index=from_plain(stored["index"]),
        from_scope=_scope(stored, callers),
        rows=stored["rows"],
        # Earlier formats lack some of these, and made their designs without them.
        arrangement=Arrangement(
            codes=stored.get("groups"),
            names=from_plain(stored.get("group_names", ())),
            order=stored.get("order"),
            learnt_from=stored.get("learnt_from"),
        ),
    )
    design = relearn(training)
    then = stored["checksums"]
    if then is not None:
        now = design.checksums()
        if now.shape != then.shape or not np.all(np.abs(now - then) <= 1e-9 * then[0]):
            raise ValueError(
                f"The formula {training.text!r} uses {list(stored['import_paths'])}, which no "
                "longer give the design that was fitted; restore them, or fit again."
            )
    return design
