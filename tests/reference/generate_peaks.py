"""Write peaks.csv: the best log-likelihood that SciPy finds from several starts, for each series.

Run `python -m tests.reference.generate_peaks`. It takes minutes, which is why the tests read its
answers. They are -inf where no start reached a regular maximum.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from tests import oracle

TABLE = Path(__file__).with_name("peaks.csv")


def series():
    return oracle.assorted_series(240, np.random.default_rng(11))


def peaks(family, some_series):
    rng = np.random.default_rng(12)
    return np.array([oracle.multistart(family, y, rng, 4) for y in some_series])


if __name__ == "__main__":
    table = pd.DataFrame({family: peaks(family, series()) for family in oracle.RANGES})
    table.to_csv(TABLE, index=False, float_format="%.6f")
