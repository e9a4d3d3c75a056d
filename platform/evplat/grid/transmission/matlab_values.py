"""What MATLAB's operators, indexing and a few of its functions do to matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evplat.arrays import Ints

Matrix = NDArray[Any]
"""Two dimensions, of numbers or of truth values."""
Subscript = Matrix | None
"""None is a bare colon."""

MOST_NUMBERS = 20_000_000


class NotArithmeticError(Exception):
    """A statement is more than plain arithmetic, or is wrong. The message says how."""


_ELEMENTWISE: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
    "min": np.fmin,
    "max": np.fmax,
}
_OF_EACH: dict[str, Callable[[Matrix], Matrix]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "deg2rad": np.radians,
    "rad2deg": np.degrees,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": lambda values: np.trunc(values + np.copysign(0.5, values)),
    "isinf": np.isinf,
    "isnan": np.isnan,
}
_OF_COLUMNS: dict[str, Callable[..., Matrix]] = {
    "sum": np.sum,
    "min": np.fmin.reduce,
    "max": np.fmax.reduce,
    "any": np.any,
    "all": np.all,
}
FUNCTIONS = {*_OF_EACH, *_OF_COLUMNS, "find", "size", "length", "numel", "zeros", "ones"}


def scalar(value: float) -> Matrix:
    return np.full((1, 1), value, float)


def operate(operator: str, left: Matrix, right: Matrix) -> Matrix:
    of_matrices = {
        "*": left.size != 1 and right.size != 1,
        "/": right.size != 1,
        "^": left.size != 1 or right.size != 1,
    }
    if of_matrices.get(operator):
        raise NotArithmeticError(f"'{operator}' between matrices is not taken element by element")
    _refuse_size(*np.broadcast_shapes(left.shape, right.shape))
    result = _ELEMENTWISE[operator.lstrip(".")](left.astype(float), right.astype(float))
    if operator.endswith("^"):
        _refuse_complex(result, left + right)
    return result


def call(name: str, arguments: list[Matrix]) -> Matrix:
    match name, arguments:
        case _, [values] if name in _OF_EACH:
            result = _OF_EACH[name](values.astype(float))
            _refuse_complex(result, values)
            return result
        case _, [values] if name in _OF_COLUMNS:
            return _OF_COLUMNS[name](values, axis=int(len(values) == 1), keepdims=True)
        case "min" | "max", [left, right]:
            return operate(name, left, right)
        case "find", [values]:
            found = np.flatnonzero(values.T)[:, None] + 1.0
            return found.T if len(values) == 1 else found
        case "size", [values]:
            return np.array([values.shape], float)
        case "size", [values, axis]:
            return select(np.array([values.shape], float), [axis])
        case "length", [values]:
            return scalar(max(values.shape) if values.size else 0)
        case "numel", [values]:
            return scalar(values.size)
        case "zeros" | "ones", [_] | [_, _]:
            sizes = [int(size) for argument in arguments for size in argument.ravel()]
            rows, columns = sizes * 2 if len(sizes) == 1 else sizes
            _refuse_size(rows, columns)
            return np.full((rows, columns), float(name == "ones"))
    raise NotArithmeticError(f"{name} is not read with these arguments")


def steps(first: Matrix, step: Matrix, last: Matrix) -> Matrix:
    """`first:step:last`."""
    count = max(int(np.floor((last.item() - first.item()) / step.item() + 1e-10)) + 1, 0)
    _refuse_size(1, count)
    return np.asarray(first + step * np.arange(count))


def joined(rows: list[list[Matrix]], *, ragged: bool) -> Matrix:
    """`[a b; c d]`. Where `ragged` allows it, short rows are filled with NaN."""
    _refuse_size(1, sum(part.size for row in rows for part in row))
    filled = [[part for part in row if part.size] for row in rows]
    blocks = [np.hstack(row) for row in filled if row]
    widths = {block.shape[1] for block in blocks}
    if len(widths) > 1:
        if not ragged:
            raise NotArithmeticError("its rows differ in length")
        _refuse_size(sum(map(len, blocks)), max(widths))
        blocks = [_grown(block, len(block), max(widths), np.nan) for block in blocks]
    return np.vstack(blocks) if blocks else np.zeros((0, 0))


def select(values: Matrix, subscripts: list[Subscript]) -> Matrix:
    if len(subscripts) == 1:
        picked = values.T.ravel()[_positions(subscripts[0], values.size)]
        if subscripts[0] is None:
            return picked[:, None]
        shape = values.shape if 1 in values.shape and values.size > 1 else subscripts[0].shape
        return picked[None] if shape[0] == 1 else picked[:, None]
    rows, columns = _rows_and_columns(values, subscripts)
    return values[np.ix_(rows, columns)]


def assigned(values: Matrix, subscripts: list[Subscript], new: Matrix) -> Matrix:
    """`values(subscripts) = new`. As in MATLAB, a table grows to hold what lies outside it."""
    if len(subscripts) == 1:
        flat = values.T.astype(float).ravel()
        flat[_positions(subscripts[0], values.size)] = new.T.ravel()
        return flat.reshape(values.shape[::-1]).T
    rows, columns = _rows_and_columns(values, subscripts)
    shape = (len(rows), len(columns))
    if 1 in shape and 1 in new.shape and new.size != 1:
        new = new.reshape(shape)
    if new.size != 1 and new.shape != shape:
        raise NotArithmeticError("its two sides differ in size")
    result = _grown(values, rows.max(initial=-1) + 1, columns.max(initial=-1) + 1, 0.0)
    result[np.ix_(rows, columns)] = new
    return result


def deleted(values: Matrix, subscripts: list[Subscript]) -> Matrix:
    """`values(subscripts) = []`."""
    rows, columns = _rows_and_columns(values, subscripts)
    if subscripts[1] is None:
        return np.delete(values, rows, axis=0)
    if subscripts[0] is None:
        return np.delete(values, columns, axis=1)
    raise NotArithmeticError("only whole rows or columns can be deleted")


def _rows_and_columns(values: Matrix, subscripts: list[Subscript]) -> tuple[Ints, Ints]:
    rows, columns = map(_positions, subscripts, values.shape)
    _refuse_size(len(rows), len(columns))
    return rows, columns


def _positions(subscript: Subscript, size: int) -> Ints:
    if subscript is None:
        return np.arange(size)
    flat = subscript.T.ravel()
    if flat.dtype == bool:
        return np.flatnonzero(flat)
    if not ((flat >= 1) & (flat <= MOST_NUMBERS) & (flat % 1 == 0)).all():
        raise NotArithmeticError("an index is not a whole number from 1")
    return flat.astype(np.int64) - 1


def _grown(values: Matrix, rows: int, columns: int, filler: float) -> Matrix:
    shape = max(rows, values.shape[0]), max(columns, values.shape[1])
    _refuse_size(*shape)
    result = np.full(shape, filler)
    result[: values.shape[0], : values.shape[1]] = values
    return result


def _refuse_size(rows: int, columns: int) -> None:
    if rows * columns > MOST_NUMBERS:
        raise NotArithmeticError(f"it makes a table of more than {MOST_NUMBERS:,} numbers")


def _refuse_complex(result: Matrix, given: Matrix) -> None:
    if (np.isnan(result) & ~np.isnan(given)).any():
        raise NotArithmeticError("its result is not a real number")
