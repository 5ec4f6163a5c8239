"""The options of SciPy's `curve_fit` that ours does not take, each refused with what to do."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OF_THE_SEARCH = ("method", "maxfev", "max_nfev", "ftol", "xtol", "gtol", "x_scale", "diff_step")
_CURES = {
    "xdata": "write x=",
    "ydata": "write y=",
    "absolute_sigma": 'leave it out, and for absolute errors pass fixed={"scale": 1}',
    "jac": "leave it out, since JAX differentiates f",
    "full_output": "leave it out, since the result always has a status and residuals",
    **dict.fromkeys(("nan_policy", "check_finite"), "leave it out; NaN always means missing"),
    **dict.fromkeys(("loss", "f_scale"), "leave it out, since the errors' tails are estimated"),
    **dict.fromkeys(_OF_THE_SEARCH, "leave it out, since the search needs no tuning"),
}


def refusing_scipys_options(curve_fit: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(curve_fit)
    def checked(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        cures = [f"{name}: {_CURES[name]}." for name in named if name in _CURES]
        if cures:
            raise TypeError(f"curve_fit does not take all of SciPy's options. {' '.join(cures)}")
        return curve_fit(*positional, **named)

    return checked
