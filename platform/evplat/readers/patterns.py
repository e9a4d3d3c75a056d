"""Regular expressions over columns of text, in Arrow's RE2 dialect, which never backtracks."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evplat.arrays import Bools, Floats


def matches(text: pd.Series, pattern: str) -> Bools:
    found = pc.match_substring_regex(pa.array(text), pattern)
    return np.asarray(found.to_numpy(zero_copy_only=False), bool)


def rewrite(text: pd.Series, pattern: str, replacement: str) -> pd.Series:
    changed = pc.replace_substring_regex(pa.array(text), pattern, replacement)
    return pd.Series(pd.array(changed, text.dtype), text.index, name=text.name)


class Groups:
    """A pattern's named groups, matched once for each different text."""

    def __init__(self, text: pd.Series, pattern: str) -> None:
        array = pa.array(text)
        whole = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
        encoded = whole.dictionary_encode()
        self._row = encoded.indices.to_numpy()
        self._groups = pc.extract_regex(encoded.dictionary, pattern)

    def table(self, group: str) -> tuple[list[str], np.ndarray]:
        """The group's different texts, and which one each row has."""
        encoded = pc.struct_field(self._groups, group).fill_null("").dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()[self._row]

    def distinct(self, group: str) -> set[str]:
        return set(self.table(group)[0]) - {""}

    def length(self, group: str) -> np.ndarray:
        texts, which = self.table(group)
        return np.asarray(np.array([len(text) for text in texts], np.int32)[which])

    def number(self, group: str) -> Floats:
        texts, which = self.table(group)
        values = np.array([float(text.replace(",", ".") or "nan") for text in texts])
        return np.asarray(values[which])
