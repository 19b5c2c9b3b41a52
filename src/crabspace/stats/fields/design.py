"""How a set of points depends on the effects: η = Xβ + Du."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from crabspace.stats.fields.arrow import ArrowFactor, SelectedInverse
from crabspace.stats.fields.prior import Precision, Prior

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# On smaller meshes, a sparse product costs more in overhead than it saves in arithmetic.
SPARSE_FROM_VERTICES = 100


class Design:
    """``location`` is from ``Mesh.locate``. ``fixed`` is X, and ``smooth`` holds the penalised basis functions."""

    def __init__(
        self, prior: Prior, location: tuple[Integers, Floats], year: Integers, fixed: Floats, smooth: Floats
    ) -> None:
        self.prior, self.fixed, self._smooth = prior, sparse.csr_array(fixed), smooth
        self._vertices, self._weights = location
        self._slot = np.searchsorted(prior.years, year)
        self._years, self._size = len(prior.years), len(prior.mesh.vertices)
        self._spatial_size = self._size if prior.spatial else 0
        self._yearly = self._interpolation(self._slot, self._years)
        spatial = self._interpolation(0 * self._slot, int(prior.spatial))
        self._shared = sparse.hstack([spatial, sparse.csr_array(smooth)], format="csr")
        self.random = sparse.hstack([self._yearly, self._shared], format="csr")
        self.random_transposed = self.random.T

    def _interpolation(self, slot: Integers, fields: int) -> sparse.csr_array:
        if not fields:
            return sparse.csr_array((len(slot), 0))
        columns = (slot[:, None] * self._size + self._vertices).ravel()
        starts = np.arange(0, len(columns) + 1, 3)
        return sparse.csr_array((self._weights.ravel(), columns, starts), shape=(len(slot), fields * self._size))

    @cached_property
    def _pairs(self) -> tuple[Integers, Integers, Integers, Floats]:
        """The year, row and column of the nine pairs of vertices around each point, and their weights."""
        products = self._weights[:, :, None] * self._weights[:, None, :]
        return self._slot[:, None, None], self._vertices[:, :, None], self._vertices[:, None, :], products

    def factorise(self, curvature: Floats, precision: Precision) -> ArrowFactor:
        """Factorise the Hessian of the random effects, P + Dᵀ diag(curvature) D."""
        years, size = self._years, self._size
        diagonal = np.diag(precision.time)[:, None, None] * precision.space
        if years:
            slot, rows, columns, products = self._pairs
            places = (slot * size + rows) * size + columns
            np.add.at(diagonal.reshape(-1), places.ravel(), (curvature[:, None, None] * products).ravel())
        weighted = self._shared.copy()
        weighted.data *= np.repeat(curvature, np.diff(weighted.indptr))
        coupling = (self.random_transposed @ weighted).tocsr()
        space = precision.space
        if size < SPARSE_FROM_VERTICES:
            coupling = coupling.toarray()
        elif self.prior.linked:
            space = sparse.csr_array(space)
        links = [link * space for link in np.diag(precision.time, 1)] if self.prior.linked else []
        border = [coupling[t * size : (t + 1) * size] for t in range(years)]
        return ArrowFactor(diagonal, links, border, precision.shared + coupling[years * size :])

    def variance(self, inverse: SelectedInverse) -> Floats:
        """The variance of η at each point, given the parameters."""
        slot, rows, columns, products = self._pairs
        split = self._spatial_size
        among_vertices = np.zeros_like(products)
        with_smooth = np.zeros((*self._vertices.shape, self._smooth.shape[1]))
        if self._years:
            among_vertices += inverse.diagonal[slot, rows, columns]
            with_smooth += inverse.border[slot[:, 0], self._vertices, split:]
        if split:
            among_vertices += inverse.corner[rows, columns]
            with_smooth += inverse.corner[self._vertices, split:]
        if self._years and split:
            among_vertices += 2 * inverse.border[slot, rows, columns]
        loading = 2 * np.einsum("pv,pvs->ps", self._weights, with_smooth)
        loading += self._smooth @ inverse.corner[split:, split:]
        return np.einsum("pvw,pvw->p", products, among_vertices) + np.einsum("ps,ps->p", loading, self._smooth)

    def covariance(self, inverse: SelectedInverse, weights: Floats) -> Floats:
        """The covariance of ``weights.T @ η`` given the parameters. The points must all be of one year."""
        shared = self._shared.T @ weights
        covariance = shared.T @ inverse.corner @ shared
        if self._years:
            (t,) = np.unique(self._slot)
            yearly = (self._yearly.T @ weights)[t * self._size : (t + 1) * self._size]
            cross = yearly.T @ inverse.border[t] @ shared
            covariance += yearly.T @ inverse.diagonal[t] @ yearly + cross + cross.T
        return covariance
