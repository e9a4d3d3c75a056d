"""Regular expressions over columns of text, in Arrow's RE2 dialect, which never backtracks."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evplat.arrays import Bools


def matches(text: pd.Series, pattern: str) -> Bools:
    found = pc.match_substring_regex(pa.array(text), pattern)
    return np.asarray(found.to_numpy(zero_copy_only=False), bool)


def rewrite(text: pd.Series, pattern: str, replacement: str) -> pd.Series:
    changed = pc.replace_substring_regex(pa.array(text), pattern, replacement)
    return pd.Series(pd.array(changed, text.dtype), text.index, name=text.name)
