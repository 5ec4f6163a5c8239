"""The name under which a public class is shown and pickled."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)


def public(class_: Class) -> Class:
    """Pickles name a class by its module, so that name is the one that will never change."""
    class_.__module__ = "twint_jax"
    return class_
