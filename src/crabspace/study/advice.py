"""The ``[advice]`` step of a study."""

from typing import TYPE_CHECKING, Any

from crabspace.assessment.fit import Fit
from crabspace.assessment.model import Model
from crabspace.study.files import Files
from crabspace.study.options import RunOptions
from crabspace.study.outcome import Outcome

if TYPE_CHECKING:
    from crabspace.study.schema import StudySettings
    from crabspace.study.study import Study


def check_advice(study: "StudySettings", model: Model, files: Files) -> Any:
    """Refuse bad settings before any long work, and read the step's own files."""


def run_advice(study: "Study", fits: dict[str, Fit], options: RunOptions) -> Outcome:
    return Outcome()
