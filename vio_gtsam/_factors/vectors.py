"""Three-vectors and 3 × 3 matrices for kernels: tuples, which the compiler keeps in registers."""

import math

import numpy as np

from vio_gtsam._jit import subkernel

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]

ZERO = (0.0, 0.0, 0.0)
_LEAST_PIVOT = 1e-12  # of its diagonal; a lone observation leaves only rounding there


@subkernel
def row_of(array: np.ndarray, index: int) -> Vector:
    return array[index, 0], array[index, 1], array[index, 2]


@subkernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subkernel
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subkernel
def scaled(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@subkernel
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor·b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@subkernel
def plus_outer(H: Matrix, weight: float, j: Vector) -> Matrix:
    """H + weight·j jᵀ."""
    w = scaled(weight, j)
    return plus(H[0], w[0], j), plus(H[1], w[1], j), plus(H[2], w[2], j)


@subkernel
def cholesky(H: Matrix) -> Matrix:
    """The rows of lower-triangular L with L Lᵀ = H."""
    l00 = math.sqrt(H[0][0])
    l10, l20 = H[1][0] / l00, H[2][0] / l00
    l11 = math.sqrt(max(H[1][1] - l10 * l10, _LEAST_PIVOT * H[1][1]))
    l21 = (H[2][1] - l20 * l10) / l11
    l22 = math.sqrt(max(H[2][2] - l20**2 - l21**2, _LEAST_PIVOT * H[2][2]))
    return (l00, 0.0, 0.0), (l10, l11, 0.0), (l20, l21, l22)


@subkernel
def solve_lower(L: Matrix, b: Vector) -> Vector:
    y0 = b[0] / L[0][0]
    y1 = (b[1] - L[1][0] * y0) / L[1][1]
    return y0, y1, (b[2] - L[2][0] * y0 - L[2][1] * y1) / L[2][2]


@subkernel
def solve_upper(L: Matrix, y: Vector) -> Vector:
    x2 = y[2] / L[2][2]
    x1 = (y[1] - L[2][1] * x2) / L[1][1]
    return (y[0] - L[1][0] * x1 - L[2][0] * x2) / L[0][0], x1, x2


@subkernel
def axes_of(R: np.ndarray, index: int) -> Matrix:
    """The columns of R[index]."""
    return (
        (R[index, 0, 0], R[index, 1, 0], R[index, 2, 0]),
        (R[index, 0, 1], R[index, 1, 1], R[index, 2, 1]),
        (R[index, 0, 2], R[index, 1, 2], R[index, 2, 2]),
    )


@subkernel
def in_axes(axes: Matrix, vector: Vector) -> Vector:
    return dot(axes[0], vector), dot(axes[1], vector), dot(axes[2], vector)


@subkernel
def turned(axes: Matrix, vector: Vector) -> Vector:
    """By the matrix with these columns."""
    return plus(plus(scaled(vector[0], axes[0]), vector[1], axes[1]), vector[2], axes[2])


@subkernel
def composed(a: Matrix, b: Matrix) -> Matrix:
    """The product of two matrices, each given by its columns."""
    return turned(a, b[0]), turned(a, b[1]), turned(a, b[2])


@subkernel
def transposed_axes(axes: Matrix) -> Matrix:
    x, y, z = axes
    return (x[0], y[0], z[0]), (x[1], y[1], z[1]), (x[2], y[2], z[2])


@subkernel
def exp_turn(turn: Vector) -> Matrix:
    """The columns of the rotation."""
    angle = math.sqrt(dot(turn, turn) + 1e-60)
    cosine, along = math.cos(angle), scaled(2 * (math.sin(angle / 2) / angle) ** 2, turn)
    x, y, z = scaled(math.sin(angle) / angle, turn)
    return (
        plus((cosine, z, -y), turn[0], along),
        plus((-z, cosine, x), turn[1], along),
        plus((y, -x, cosine), turn[2], along),
    )


@subkernel
def turn_between(before: Matrix, after: Matrix) -> Vector:
    """The rotation vector that takes some axes to others, well short of a half turn."""
    sine = plus(cross(before[0], after[0]), 1.0, cross(before[1], after[1]))
    sine = scaled(0.5, plus(sine, 1.0, cross(before[2], after[2])))
    trace = dot(before[0], after[0]) + dot(before[1], after[1]) + dot(before[2], after[2])
    length = math.sqrt(dot(sine, sine) + 1e-60)
    return scaled(math.atan2(length, (trace - 1) / 2) / length, sine)


@subkernel
def vector_of(array: np.ndarray, first: int) -> Vector:
    return array[first], array[first + 1], array[first + 2]


@subkernel
def columns_of(M: np.ndarray) -> Matrix:
    return (M[0, 0], M[1, 0], M[2, 0]), (M[0, 1], M[1, 1], M[2, 1]), (M[0, 2], M[1, 2], M[2, 2])


@subkernel
def set_row(array: np.ndarray, index: int, vector: Vector, first: int) -> None:
    array[index, first], array[index, first + 1], array[index, first + 2] = vector


@subkernel
def set_column(array: np.ndarray, first_row: int, column: int, vector: Vector) -> None:
    for axis in range(3):
        array[first_row + axis, column] = vector[axis]


@subkernel
def column_of(array: np.ndarray, first_row: int, column: int) -> Vector:
    return array[first_row, column], array[first_row + 1, column], array[first_row + 2, column]
