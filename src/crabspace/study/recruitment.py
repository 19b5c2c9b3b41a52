"""The study step that analyses past recruitment."""

from typing import Annotated

import pandas as pd
from pydantic import Field, field_validator

from crabspace.io.environment import WINTER, read_environment
from crabspace.report.recruitment import recruitment_section
from crabspace.simulation.recruitment.analysis import AnalysisSettings, analyse_recruitment
from crabspace.study.files import Files
from crabspace.study.outcome import Outcome


class RecruitmentAnalysisSettings(AnalysisSettings):
    """The ``[recruitment_analysis]`` table: regimes in past recruitment, and what drove it."""

    environment: tuple[str, ...] = ()
    """Files of environmental indices. Each has a year, perhaps a month, and a column for each index."""
    indices: tuple[str, ...] = ()
    """The indices to screen. By default, all. The fewer, the less likely a link by chance."""
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = Field(WINTER, min_length=1)
    """The months to average in a monthly file, in order. A run across New Year counts for the year of its end."""

    @field_validator("months")
    @classmethod
    def _within_a_year(cls, months: tuple[int, ...]) -> tuple[int, ...]:
        elapsed = [(month - months[0]) % 12 for month in months]
        if elapsed != sorted(set(elapsed)):
            raise ValueError("list each month once, in the order in which they come")
        return months


def read_recruitment_inputs(settings: RecruitmentAnalysisSettings, files: Files) -> pd.DataFrame:
    """The environmental indices by year, which may be none."""
    return read_environment([files.path(name) for name in settings.environment], settings.indices, settings.months)


def run_recruitment(
    settings: RecruitmentAnalysisSettings, environment: pd.DataFrame, timeseries: pd.DataFrame, seed: int
) -> Outcome:
    """Analyse one fit's time series, which has ``year``, ``recruits`` and the column named as spawning biomass."""
    analysis = analyse_recruitment(timeseries, environment, settings, seed)
    tables = {
        "recruitment.csv": analysis.year_classes,
        "recruitment_screening.csv": analysis.screening,
        "recruitment_models.csv": analysis.models,
    }
    summary = {
        "shift_year": analysis.shift_year,
        "stars_shifts": [int(row.year_class) for row in analysis.shifts.itertuples() if row.confirmed],
        "stars_false_alarm_rate": analysis.false_alarm_rate,
        "model": str(analysis.best.formula),
        "skill": dict(zip(analysis.skill["predictor"], analysis.skill["skill"].tolist(), strict=True)),
        "tier2_supported": analysis.tier2.supported,
    }
    return Outcome(tables, summary={"recruitment_analysis": summary}, sections=[recruitment_section(analysis)])
