"""NumPy's comparisons, in which NaN equals nothing unless a test expects it.

Otherwise two fits that both failed would compare equal. ruff keeps tests from using NumPy's own.
"""

import numpy as np


def assert_allclose(actual, desired, *arguments, equal_nan=False, **options):
    __tracebackhide__ = True
    np.testing.assert_allclose(actual, desired, *arguments, equal_nan=equal_nan, **options)  # noqa: TID251


def assert_array_equal(actual, desired, *, equal_nan=False, **options):
    __tracebackhide__ = True
    np.testing.assert_array_equal(actual, desired, **options)  # noqa: TID251
    values = np.asarray(actual)
    assert equal_nan or values.dtype.kind != "f" or not np.isnan(values).any(), "both hold NaN"
