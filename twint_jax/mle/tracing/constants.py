"""How the NumPy arrays that a function reads from outside become constants of its program."""

import contextlib
import threading
from collections.abc import Iterator
from contextvars import ContextVar

import jax
import numpy as np
from jax._src import dtypes

_EMBEDDING_LIMIT = "jax_embedded_constants_max_bytes"
_changing_limit = threading.RLock()


@contextlib.contextmanager
def constants_embedded() -> Iterator[None]:
    """Around the lowering of a user's function, so that its program holds a copy of each array.

    From JAX 0.12 a program only refers to a large one, which may then change under it.
    """
    if _EMBEDDING_LIMIT not in jax.config.values:  # JAX 0.10.0 embeds them all
        yield
        return
    with _changing_limit:
        usual = jax.config.values[_EMBEDDING_LIMIT]
        jax.config.update(_EMBEDDING_LIMIT, 2**62)
        try:
            yield
        finally:
            jax.config.update(_EMBEDDING_LIMIT, usual)


# Each array that this thread has met, by its id, with the view that stands for it.
_views: ContextVar[dict[int, tuple[np.ndarray, np.ndarray]]] = ContextVar("views")
_converted_by_jax = dtypes.canonicalize_value
_open_scopes = 0  # in all threads
_counting_scopes = threading.Lock()


def _converted_through_view(value: object) -> object:
    views = _views.get(None)
    if views is not None and type(value) is np.ndarray:
        _, value = views.setdefault(id(value), (value, value.view()))
    return _converted_by_jax(value)


def _count_scopes(change: int) -> None:
    global _open_scopes
    with _counting_scopes:
        _open_scopes += change
        dtypes.canonicalize_value = _converted_through_view if _open_scopes else _converted_by_jax


@contextlib.contextmanager
def converted_afresh() -> Iterator[None]:
    """Around a tracing, so that it reads each NumPy array as it is now, in the precision in force.

    JAX remembers its conversion of an array by the array's identity alone, for as long as any trace
    holds it. So a float64 fit would be handed the float32 copy that the user's own code once made,
    and their later code would be handed ours. Here JAX is shown a new view of each array, which
    shares nothing with either. No public setting reaches that memory, short of clearing all of the
    user's compiled programs, and so JAX's converter is wrapped while a scope is open.
    """
    outer = _views.set(_views.get({}))
    _count_scopes(+1)
    try:
        yield
    finally:
        _count_scopes(-1)
        _views.reset(outer)
