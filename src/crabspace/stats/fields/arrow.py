"""Factorisation and selected inversion of a block-tridiagonal matrix with a dense border.

┌ D₁ O₁       B₁ ┐      A diagonal block for each year's field, links between successive years, and a
│ O₁ D₂ O₂    B₂ │      border for what all years share. Eliminating a year at a time takes work in
│    O₂ D₃    B₃ │      proportion to the number of years, all of it in dense matrix products.
└ B₁ᵀ B₂ᵀ B₃ᵀ C  ┘
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

Floats = NDArray[np.float64]
Matrix: TypeAlias = Floats | sparse.csr_array


@dataclass(frozen=True)
class SelectedInverse:
    """The blocks of the inverse at the places where the matrix has blocks."""

    diagonal: Floats
    links: Floats
    border: Floats
    corner: Floats


class ArrowFactor:
    """A block LDLᵀ factorisation. ``links`` are symmetric, or empty for independent years.

    ``diagonal`` is overwritten. Raises ``LinAlgError`` unless the matrix is positive definite.
    """

    def __init__(self, diagonal: Floats, links: Sequence[Matrix], border: Sequence[Matrix], corner: Floats) -> None:
        years, size, _ = diagonal.shape
        # Given the later years and the shared part, year t has covariance _pivots[t] and
        # mean -(_on_next[t] @ next year + _on_shared[t] @ shared part).
        self._pivots = diagonal
        self._on_next = np.empty((len(links), size, size))
        self._on_shared = np.empty((years, size, len(corner)))
        self.log_determinant = 0.0
        schur = corner.copy()
        for t, coupling in enumerate(border):
            if t and links:
                diagonal[t] -= links[t - 1] @ self._on_next[t - 1]
                coupling = coupling - links[t - 1] @ self._on_shared[t - 1]
            self._pivots[t] = self._invert(diagonal[t])
            transposed = coupling.T
            self._on_shared[t] = (transposed @ self._pivots[t]).T
            schur -= transposed @ self._on_shared[t]
            if t < len(links):
                self._on_next[t] = (links[t] @ self._pivots[t]).T
        self._corner = self._invert(schur)

    def _invert(self, matrix: Floats) -> Floats:
        if not matrix.size:
            return matrix
        root, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        pivots = np.diagonal(root)
        if failure or not np.isfinite(pivots).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.log_determinant += 2 * np.log(pivots).sum()
        triangle, _ = lapack.dpotri(root, lower=True, overwrite_c=True)
        inverse = triangle + triangle.T
        np.fill_diagonal(inverse, np.diagonal(triangle))
        return inverse

    def solve(self, right: Floats) -> Floats:
        """The inverse times a vector, or times the columns of a matrix."""
        years, size, shared_size = self._on_shared.shape
        columns = right[:, None] if right.ndim == 1 else right
        width = columns.shape[1]
        yearly = columns[: years * size].reshape(years, size, width).copy()
        for t, on_next in enumerate(self._on_next):
            yearly[t + 1] -= on_next.T @ yearly[t]
        reduction = self._on_shared.reshape(years * size, shared_size).T @ yearly.reshape(years * size, width)
        shared = self._corner @ (columns[years * size :] - reduction)
        return self._substitute(self._pivots @ yearly, shared).reshape(right.shape)

    def sample(self, rng: np.random.Generator) -> Floats:
        """A draw from the normal distribution with mean zero and this precision."""
        yearly = np.linalg.cholesky(self._pivots) @ rng.normal(size=(*self._pivots.shape[:2], 1))
        shared = np.linalg.cholesky(self._corner) @ rng.normal(size=(len(self._corner), 1))
        return self._substitute(yearly, shared)[:, 0]

    def _substitute(self, yearly: Floats, shared: Floats) -> Floats:
        yearly -= self._on_shared @ shared
        for t in reversed(range(len(self._on_next))):
            yearly[t] -= self._on_next[t] @ yearly[t + 1]
        return np.vstack([*yearly, shared])

    def selected_inverse(self) -> SelectedInverse:
        """The recursion of Takahashi et al. (1973), a block at a time."""
        diagonal, links, border = map(np.empty_like, (self._pivots, self._on_next, self._on_shared))
        negative_corner = -self._corner
        for t in reversed(range(len(diagonal))):
            border[t] = self._on_shared[t] @ negative_corner
            diagonal[t] = self._pivots[t]
            if t < len(links):
                border[t] -= self._on_next[t] @ border[t + 1]
                links[t] = -(self._on_next[t] @ diagonal[t + 1] + self._on_shared[t] @ border[t + 1].T)
                diagonal[t] -= links[t] @ self._on_next[t].T
            diagonal[t] -= border[t] @ self._on_shared[t].T
        return SelectedInverse(diagonal, links, border, self._corner)
