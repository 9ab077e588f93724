"""LAPACK's Cholesky factors, for kernels. Unlike NumPy's, they fail without an exception."""

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

from parasurv.runtime.jit import interpreted_as, kernel
from parasurv.runtime.types import Array


def _routine(name: str, n_arguments: int) -> types.ExternalFunction:
    # Known by name and not by address, so that its callers can be cached.
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    binding.add_symbol(f"parasurv_{name}", address)
    return types.ExternalFunction(f"parasurv_{name}", types.void(*[types.voidptr] * n_arguments))


_potrf, _potrs = _routine("dpotrf", 5), _routine("dpotrs", 8)
_LOWER = ord("L")  # To LAPACK, which reads by columns, the upper triangle is the lower.


def _factor_in_scipy(matrix: Array, ridge: Array, support: Array, upper: Array) -> bool:
    block = matrix[support][:, support] + np.diag(ridge[support])
    upper[: len(support), : len(support)], status = lapack.dpotrf(block)
    return status == 0


def _divide_in_scipy(upper: Array, vector: Array) -> bool:
    vector[:], status = lapack.dpotrs(upper, vector)
    return status == 0


@interpreted_as(_factor_in_scipy)
@kernel
def factor(matrix: Array, ridge: Array, support: Array, upper: Array) -> bool:
    """Put U in the corner of `upper`, where UᵀU is the matrix plus `ridge` on the support.

    The result says whether that block is positive definite.
    """
    for i in range(len(support)):
        row, target = matrix[support[i]], upper[i]
        for j in range(i, len(support)):
            target[j] = row[support[j]]
        target[i] += ridge[support[i]]
    triangle, sizes = np.empty(1, np.uint8), np.empty(3, np.int32)
    triangle[0] = _LOWER
    sizes[0] = len(support)
    sizes[1] = max(len(upper), 1)
    _potrf(triangle.ctypes, sizes.ctypes, upper.ctypes, sizes[1:].ctypes, sizes[2:].ctypes)
    return sizes[2] == 0


@interpreted_as(_divide_in_scipy)
@kernel
def divide(upper: Array, vector: Array) -> bool:
    """Solve UᵀU·y = vector in place, and say whether that went well."""
    triangle, sizes = np.empty(1, np.uint8), np.empty(3, np.int32)
    triangle[0], sizes[0], sizes[1] = _LOWER, len(vector), 1
    size, one, status = sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes
    _potrs(triangle.ctypes, size, one, upper.ctypes, size, vector.ctypes, size, status)
    return sizes[2] == 0
