"""Clear most inactive columns from a rounded copy, a quarter of the size or less.

On wide data nearly all the time goes into showing that the inactive columns' gradients are still
below their thresholds. Rounded to small integers the columns are read that much faster, and by
Cauchy and Schwarz the rounding moves a product by at most ‖error‖·‖vector‖. A column that this
bound cannot clear is computed in double precision.
"""

import numpy as np

from parasurv.runtime import threads
from parasurv.runtime.jit import interpreted_as, summing_kernel
from parasurv.runtime.types import Array

_SHORT = 2000
_RUN = 1024  # Single-precision sums are this long, so they err by less than _RUN·2⁻²⁴.


class CoarseColumns:
    """Each row of `values`, as whole multiples of its own step."""

    def __init__(self, values: Array) -> None:
        n_columns, n_rows = values.shape
        # Thresholds shrink as 1/√rows and the bound does not, so only short columns do with 8 bits.
        dtype = np.int8 if n_rows <= _SHORT else np.int16
        # Zeros fill the last vector of each column, or its scalar remainder would take the longest.
        self.codes = np.zeros((n_columns, -(-n_rows // 64) * 64), dtype)
        self.steps, self.errors = np.empty((2, len(values)))
        threads.run(
            lambda span: _round(values, *span, self.codes, self.steps, self.errors),
            threads.shares(len(values)),
            values.size,
        )

    def products(self, columns: Array, vector: Array) -> tuple[Array, Array]:
        """Give the columns' products with a vector, and a bound on the error of each."""
        size = float(np.sqrt(vector @ vector)) or 1.0
        single = np.zeros(self.codes.shape[1], np.float32)
        out = np.empty(len(columns))
        np.multiply(vector, 1 / size, out=single[: len(vector)])
        threads.run(
            lambda span: _products(self.codes, columns[span[0] : span[1]], single, out[span[0] :]),
            threads.spans(0, len(columns), max(4, -(-len(columns) // 4))),
            len(columns) * len(vector) / 4,
        )
        return out * self.steps[columns] * size, self.errors[columns] * size


def _round_in_numpy(
    values: Array, lo: int, hi: int, codes: Array, steps: Array, errors: Array
) -> None:
    part = values[lo:hi]
    steps[lo:hi] = np.abs(part).max(axis=1, initial=1e-100) / np.iinfo(codes.dtype).max
    codes[lo:hi, : part.shape[1]] = rounded = np.rint(part / steps[lo:hi, None])
    errors[lo:hi] = np.linalg.norm(part - rounded * steps[lo:hi, None], axis=1)
    errors[lo:hi] += 2 * _RUN * 2.0**-24 * np.linalg.norm(part, axis=1)


@interpreted_as(_round_in_numpy)
@summing_kernel
def _round(values: Array, lo: int, hi: int, codes: Array, steps: Array, errors: Array) -> None:
    for j in range(lo, hi):
        column = values[j]
        bits = values[j].view(np.int64)
        coded = codes[j]
        largest, squares, errors_squared = 0, 0.0, 0.0
        for i in range(len(column)):  # Sizes compare as their bits do, and integers vectorise.
            largest = max(largest, bits[i] & 0x7FFFFFFFFFFFFFFF)
        steps[j] = max(np.int64(largest).view(np.float64), 1e-100) / np.iinfo(codes.dtype).max
        step, factor = steps[j], 1 / steps[j]
        for i in range(len(column)):
            code = np.floor(column[i] * factor + 0.5)
            coded[i] = np.int32(code)
            squares += column[i] * column[i]
            errors_squared += (column[i] - code * step) ** 2
        errors[j] = np.sqrt(errors_squared) + 2 * _RUN * 2.0**-24 * np.sqrt(squares)


@interpreted_as(
    lambda codes, columns, vector, out: np.copyto(out[: len(columns)], codes[columns] @ vector)
)
@summing_kernel
def _products(codes: Array, columns: Array, vector: Array, out: Array) -> None:
    last = len(columns) - 1
    for j in range(0, last + 1, 4):  # Four streams from memory; a short last group repeats one.
        k, m, n = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        sum_a = sum_b = sum_c = sum_d = 0.0
        for lo in range(0, len(vector), _RUN):
            a, b = codes[columns[j], lo:], codes[columns[k], lo:]
            c, d = codes[columns[m], lo:], codes[columns[n], lo:]
            run = vector[lo : lo + _RUN]
            p = q = r = s = np.float32(0.0)
            for i in range(len(run)):
                p = p + np.float32(a[i]) * run[i]
                q = q + np.float32(b[i]) * run[i]
                r = r + np.float32(c[i]) * run[i]
                s = s + np.float32(d[i]) * run[i]
            sum_a, sum_b = sum_a + float(p), sum_b + float(q)
            sum_c, sum_d = sum_c + float(r), sum_d + float(s)
        out[n], out[m], out[k], out[j] = sum_d, sum_c, sum_b, sum_a
