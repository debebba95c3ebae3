"""Small-matrix algebra whose last digits, unlike LAPACK's, do not depend on the machine."""

from collections.abc import Iterable

import numpy as np

from interference_pipeline.arrays import Floats


def sweep(matrices: Floats, pivots: Iterable[int]) -> Floats:
    """The sweep operator: Gauss-Jordan steps on the last two axes.

    After the pivots J, the block [J, J] holds its inverse, [J, others] the coefficients of the
    others on J, and [others, others] what J leaves unexplained.
    """
    for k in pivots:
        pivot = matrices[..., k, k, None]
        row, column = matrices[..., k, :] / pivot, matrices[..., :, k]
        update = np.einsum("...i,...j->...ij", column, row)
        matrices = np.subtract(matrices, update, out=update)
        matrices[..., k, :], matrices[..., :, k] = row, -column / pivot
        matrices[..., k, k] = 1 / pivot[..., 0]
    return matrices


def inverse(matrix: Floats) -> Floats:
    return sweep(matrix, range(len(matrix)))


def product(left: Floats, right: Floats) -> Floats:
    """A matrix times a matrix or a vector."""
    return np.asarray(np.einsum("ij,j...->i...", left, right))


def quadratic(matrix: Floats, left: Floats, right: Floats | None = None) -> float:
    """The form leftᵀ · matrix · right, where `right` defaults to `left`."""
    return float(np.einsum("i,ij,j->", left, matrix, left if right is None else right))
