"""Reads the tables that bear on movement."""

import pandas as pd

from crabspace.assessment.spec.model import ModelSettings
from crabspace.study.files import Files
from crabspace.study.survey import SurveyInputs


def read_movement_tables(model: ModelSettings, survey: SurveyInputs | None, files: Files) -> dict[str, pd.DataFrame]:
    return {}
