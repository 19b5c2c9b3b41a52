"""The normal prior of the random effects: yearly fields, then the spatial field, then smooth coefficients.

A Matérn field of smoothness 1, unit variance and range √8/κ has precision Q = (κ⁴C + 2κ²G + GC⁻¹G) / (4πκ²).
The yearly fields have precision R ⊗ Q, where the tridiagonal R describes their dependence in time.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from crabspace.stats.fields.arrow import SelectedInverse
from crabspace.stats.fields.mesh import Mesh
from crabspace.stats.fields.parameter import Parameter, positive

Floats = NDArray[np.float64]
Yearly = Literal["iid", "ar1", "rw", "off"]


@dataclass(frozen=True)
class Precision:
    """The block-diagonal matrix of ``time`` ⊗ ``space`` and ``shared``, or its derivative by a parameter."""

    time: Floats
    space: Floats
    shared: Floats
    log_determinant: float

    def __matmul__(self, effects: Floats) -> Floats:
        split = len(effects) - len(self.shared)
        yearly = self.time @ effects[:split].reshape(len(self.time), len(self.space)) @ self.space
        return np.concatenate([yearly.ravel(), self.shared @ effects[split:]])

    def trace_with(self, inverse: SelectedInverse) -> float:
        within = np.diag(self.time) @ np.tensordot(inverse.diagonal, self.space)
        between = np.diag(self.time, 1) @ np.tensordot(inverse.links, self.space) if len(inverse.links) else 0
        return float(within + 2 * between + np.vdot(self.shared, inverse.corner))


@dataclass(frozen=True, eq=False)
class Prior:
    """``years`` are those with a field, in order; they may have gaps.

    ``penalties`` are by name, each over all the smooth coefficients, and their sum has full rank.
    """

    mesh: Mesh
    years: NDArray[np.int64]
    spatial: bool
    yearly: Yearly
    penalties: dict[str, Floats] = field(default_factory=dict)

    @property
    def linked(self) -> bool:
        return self.yearly in ("ar1", "rw")

    def parameters(self, observations: int) -> list[Parameter]:
        mesh = self.mesh
        once = min(len(mesh.vertices), observations) / 3
        each_year = min(len(mesh.vertices) * len(self.years), observations) / 5
        found = []
        if self.spatial or len(self.years):
            start = max(mesh.extent_km / 10, mesh.spacing_km)
            found.append(positive("range_km", start, mesh.spacing_km / 5, 3 * mesh.extent_km, once + each_year / 2))
        if self.spatial:
            found.append(positive("spatial_sd", 1.0, 1e-3, 50, once))
        if len(self.years):
            found.append(positive("yearly_sd", 0.7, 1e-3, 50, each_year))
        if self.yearly == "ar1":
            found.append(Parameter("correlation", 0.5, -3.0, 3.0, each_year / 2))
        return found + [positive(name, 1.0, 1e-8, 1e8, 2) for name in self.penalties]

    def estimates(self, theta: Floats) -> dict[str, float]:
        """The parameters on their natural scale."""
        names = [parameter.name for parameter in self.parameters(1)]
        return {n: float(np.tanh(v) if n == "correlation" else np.exp(v)) for n, v in zip(names, theta, strict=True)}

    def at(self, theta: Floats) -> tuple[Precision, list[Precision]]:
        """The precision, and its derivative by each parameter on the working scale."""
        value = self.estimates(theta)
        size, years = len(self.mesh.vertices), len(self.years)
        space, space_slope, log_space, log_space_slope = _matern(self.mesh, value.get("range_km", 1.0))
        time, time_slope, log_time, log_time_slope = self._in_time(value.get("correlation", float(self.linked)))
        weight = value.get("yearly_sd", 1.0) ** -2
        spatial_size = size if self.spatial else 0
        spatial, spatial_slope = (
            matrix[:spatial_size, :spatial_size] / value.get("spatial_sd", 1.0) ** 2 for matrix in (space, space_slope)
        )
        weighted = {name: value[name] * penalty for name, penalty in self.penalties.items()}
        smooth = sum(weighted.values()) if weighted else np.zeros((0, 0))

        log_determinant = years * (log_space + size * np.log(weight)) + size * log_time + np.linalg.slogdet(smooth)[1]
        if self.spatial:
            log_determinant += log_space - 2 * size * np.log(value["spatial_sd"])
        precision = Precision(weight * time, space, block_diag(spatial, smooth), log_determinant)

        nothing, fields = np.zeros_like(precision.shared), years + self.spatial
        slopes = {
            "range_km": (weight * time, space_slope, block_diag(spatial_slope, 0 * smooth), fields * log_space_slope),
            "spatial_sd": (0 * time, space, block_diag(-2 * spatial, 0 * smooth), -2 * size),
            "yearly_sd": (-2 * weight * time, space, nothing, -2 * size * years),
            "correlation": (weight * time_slope, space, nothing, size * log_time_slope),
        }
        for name, part in weighted.items():
            slopes[name] = (0 * time, space, block_diag(0 * spatial, part), np.trace(np.linalg.solve(smooth, part)))
        return precision, [Precision(*slopes[name]) for name in value]

    def _in_time(self, correlation: float) -> tuple[Floats, Floats, float, float]:
        """R and its log determinant, each with its derivative by atanh(correlation), taken by a complex step."""
        step = 1e-20
        gaps = np.diff(self.years)
        kept = (correlation + 1j * step * (1 - correlation**2)) ** gaps
        variance = np.ones(len(self.years), dtype=complex)
        if self.linked:
            variance[1:] = gaps if self.yearly == "rw" else 1 - kept**2
        differences = np.eye(len(self.years), dtype=complex)
        if self.linked:
            differences -= np.diag(kept, -1)
        time, log_determinant = (differences.T / variance) @ differences, -np.log(variance).sum()
        return time.real, time.imag / step, log_determinant.real, log_determinant.imag / step


def _matern(mesh: Mesh, range_km: float) -> tuple[Floats, Floats, float, float]:
    """Q and its log determinant, each with its derivative by log range."""
    kappa2 = 8 / range_km**2
    near, far = np.diag(kappa2 * mesh.mass), mesh.roughness / kappa2
    log_determinant = np.sum(2 * np.log(kappa2 + mesh.spectrum) + np.log(mesh.mass / (4 * np.pi * kappa2)))
    slope = np.sum(2 - 4 * kappa2 / (kappa2 + mesh.spectrum))
    return (near + 2 * mesh.stiffness + far) / (4 * np.pi), (far - near) / (2 * np.pi), log_determinant, slope
