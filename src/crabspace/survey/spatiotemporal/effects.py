"""Year effects and covariates, as the fixed and random columns of a mixed model."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import block_diag

from crabspace.errors import InputError
from crabspace.stats.design import build_design, split_penalised
from crabspace.stats.formula import parse_formula

Floats = NDArray[np.float64]

_YEARS = "factor(year)"


def covariate_columns(covariates: str) -> list[str]:
    """The columns of data, other than the year, that a formula reads."""
    if not covariates.strip():
        return []
    formula = parse_formula(covariates)
    if formula.offsets:
        raise InputError(f"Covariates '{covariates}': densities already allow for the area swept. Remove offset().")
    return [column for column in formula.columns if column != "year"]


class Effects:
    """A smooth's unpenalised part is fixed and the rest is random, so its smoothness is one more variance."""

    def __init__(self, covariates: str, hauls: pd.DataFrame) -> None:
        self.years = np.unique(hauls["year"])
        self.fixed_names = [f"year {year}" for year in self.years]
        self.penalties: dict[str, Floats] = {}
        self._design = None
        if covariates.strip():
            # With the years in the formula, whatever they already explain is dropped from the covariates.
            formula = replace(parse_formula(f"{_YEARS} + {covariates}"), intercept=False)
            self._design = design = build_design(formula, hauls)
            fixed, random, penalties = [], [], {}
            for term in design.terms:
                basis = design.matrix[:, term.columns]
                free, penalised = split_penalised(term.basis.penalties, basis.shape[1])
                fixed.append(free[:, :0] if term.label == _YEARS else free)
                self.fixed_names += [term.label] * fixed[-1].shape[1]
                size = np.linalg.norm(basis @ penalised) / np.sqrt(len(basis)) or 1
                random.append(penalised / size)
                for number, penalty in enumerate(term.basis.penalties, 1):
                    name = f"penalty of {term.label}" + (f" {number}" if len(term.basis.penalties) > 1 else "")
                    penalties[name] = (len(random) - 1, penalised.T @ penalty @ penalised / np.linalg.norm(penalty))
            for name, (position, penalty) in penalties.items():
                blocks = [penalty if i == position else np.zeros((r.shape[1],) * 2) for i, r in enumerate(random)]
                self.penalties[name] = block_diag(*blocks)
            self._to_random, to_fixed = block_diag(*random), block_diag(*fixed)
            self._to_fixed = to_fixed / np.std(design.matrix @ to_fixed, axis=0)
            self._centre = np.mean(design.matrix @ self._to_fixed, axis=0)

    def columns(self, points: pd.DataFrame) -> tuple[Floats, Floats]:
        """The fixed and the random columns. A year with no effect of its own lies between its neighbours."""
        year = points["year"].to_numpy()
        fixed = np.column_stack([np.interp(year, self.years, own) for own in np.eye(len(self.years))])
        if self._design is None:
            return fixed, np.zeros((len(points), 0))
        matrix = self._design.predict(points, exclude=[_YEARS])
        return np.hstack([fixed, matrix @ self._to_fixed - self._centre]), matrix @ self._to_random
