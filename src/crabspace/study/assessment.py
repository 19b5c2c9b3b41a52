"""The assessment step of a study: the fits' tables, summary and report."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from crabspace.assessment.fit import Fit
from crabspace.study.outcome import Outcome

if TYPE_CHECKING:
    from crabspace.study.study import Study


def run_assessment(study: "Study", fits: dict[str, Fit]) -> Outcome:
    assert study.observed is not None
    series = [fit.timeseries.assign(converged=fit.diagnostics.converged) for fit in fits.values()]
    if "timeseries" in study.truth:
        series.append(study.truth["timeseries"].assign(model="truth"))
    tables = {
        "timeseries.csv": pd.concat(series, ignore_index=True),
        "parameters.csv": _stacked({name: fit.parameters for name, fit in fits.items()}),
        "objective.csv": _stacked(
            {name: fit.components.rename_axis("component").reset_index() for name, fit in fits.items()}
        ),
        "fitted_totals.csv": _withheld(
            _stacked({name: fit.totals for name, fit in fits.items()}), study.observed.confidential
        ),
        "fitted_compositions.csv": _stacked({name: fit.compositions for name, fit in fits.items()}),
    }
    return Outcome(tables, summary={"fits": {name: _summary(fit) for name, fit in fits.items()}})


def _stacked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["model"]).reset_index("model").reset_index(drop=True)


def _withheld(totals: pd.DataFrame, confidential: pd.DataFrame | None) -> pd.DataFrame:
    """Blank the catches that would give away a statistical area with too few vessels. Their residuals remain."""
    if confidential is None:
        return totals
    hidden = pd.MultiIndex.from_frame(totals[list(confidential)]).isin(pd.MultiIndex.from_frame(confidential))
    return totals.assign(value=totals["value"].mask(hidden), predicted=totals["predicted"].mask(hidden))


def _summary(fit: Fit) -> dict[str, Any]:
    diagnostics = fit.diagnostics
    return {
        "objective": diagnostics.objective,
        "max_gradient": diagnostics.max_gradient,
        "hessian_positive_definite": diagnostics.hessian_positive_definite,
        "converged": diagnostics.converged,
        "parameters": int(fit.model.parameters.estimated.sum()),
        "at_bounds": diagnostics.at_bounds,
        "unidentified": diagnostics.unidentified,
        "assumptions": fit.model.assumptions,
    }
