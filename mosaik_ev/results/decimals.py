"""A compiled loop that writes numbers exactly as Arrow does, in a fraction of its time.

Arrow searches each float for its shortest digits. A number with nine decimals and at most six
digits before them needs no search, because a float holds 15 digits.
"""

import numpy as np
from numpy.typing import NDArray

from mosaik_ev.core.arrays import Floats, Ints
from mosaik_ev.optimization.decomposition.kernels import kernel

_DECIMALS, _ONE = 9, 10**9
_LEAST_PLAIN = 1000  # in billionths; a smaller number has an exponent
_EMPTY = -(2**60)
_MOST_BYTES = 19  # of a number, with its sign, point and comma
_COMMA, _MINUS, _POINT, _ZERO, _EXPONENT = b",-.0e"

Bytes = NDArray[np.uint8]
Edges = NDArray[np.int32]


def decimal_rows(values: Floats) -> tuple[Edges, Bytes]:
    """Return where each row begins and ends, and the text of all rows.

    A row is its values with commas between them, and NaN is empty. All must be below a million.
    """
    billionths = np.fmax(np.rint(values * _ONE), _EMPTY).astype(np.int64, order="C")
    edges, text = np.zeros(len(values) + 1, np.int32), np.empty(values.size * _MOST_BYTES, np.uint8)
    _write_rows(billionths, edges, text)
    return edges, text


@kernel
def _write_rows(billionths: Ints, edges: Edges, text: Bytes) -> None:
    at = 0
    for row in range(billionths.shape[0]):
        for column in range(billionths.shape[1]):
            if column:
                text[at] = _COMMA
                at += 1
            number = billionths[row, column]
            if number == _EMPTY:
                continue
            if number < 0:
                text[at] = _MINUS
                at += 1
            number, exponent = abs(number), 0
            if 0 < number < _LEAST_PLAIN:
                while number < _ONE:
                    number, exponent = 10 * number, exponent + 1
            point, power = at + 1, 10 * _ONE
            while number >= power:
                point, power = point + 1, 10 * power
            whole, part = divmod(number, _ONE)
            for place in range(point - 1, at - 1, -1):
                whole, text[place] = whole // 10, _ZERO + whole % 10
            at = point
            if part:
                text[point] = _POINT
                for place in range(_DECIMALS):
                    part, text[point + _DECIMALS - place] = part // 10, _ZERO + part % 10
                at += _DECIMALS + 1
                while text[at - 1] == _ZERO:
                    at -= 1
            if exponent:
                text[at], text[at + 1], text[at + 2] = _EXPONENT, _MINUS, _ZERO + exponent
                at += 3
        edges[row + 1] = at
