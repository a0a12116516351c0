"""The same labels in many types, for the tests of categories, clusters and groups."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl

# Each function turns an array of integer codes below 24 into labels of one type.
TYPES = {
    "text": lambda g: np.char.add("g", g.astype(str)),
    "float32": lambda g: (g / 3).astype(np.float32),
    "long": lambda g: 10**17 + g,
    "uint64": lambda g: np.uint64(2**63 - 9) + g.astype(np.uint64),
    "huge": lambda g: [10**30 + int(k) for k in g],
    "decimal": lambda g: [Decimal(10**17 + int(k)) for k in g],
    "mixed": lambda g: [[int(k), float(k), str(k)][row % 3] for row, k in enumerate(g)],
    "dates": lambda g: pd.date_range("2020", periods=24)[g],
    "categories": lambda g: pd.Categorical(g, range(30, -1, -1)),
    "arrow": lambda g: pd.array(10**17 + g, "int64[pyarrow]"),
}
# Each pair holds six labels to fit, and other ways to write the fourth of them in new data.
SPELLINGS = [
    (2000 + np.arange(6), [[2003.0], np.float32([2003]), np.uint64([2003])]),
    ((2000 + np.arange(6)).astype(str), [[2003], [2003.0], ["2003.0"]]),
    (np.arange(6) / 7, [np.float32([3 / 7])]),
    (np.arange(6, dtype=np.float32) / 10, [[0.3]]),
    (np.uint64(2**63) + np.arange(6, dtype=np.uint64), [[2**63 + 3, None]]),
    (10**17 + np.arange(6), [[10**17 + 3, None], pl.Series([10**17 + 3, None])]),
]
