"""The first checks on a user's function, and on the number of its parameters."""

MAX_PARAMETERS = 100


def check_size(what: str, size: int) -> None:
    if not 1 <= size <= MAX_PARAMETERS:
        raise ValueError(
            f"{what} has {size:,} values, and the limit is 1 to {MAX_PARAMETERS}; fit a smaller "
            "model, or write the loop with optax."
        )


def check_callable(what: str, function: object) -> None:
    if not callable(function):
        raise TypeError(f"{what} must be a function, not {type(function).__name__}.")
