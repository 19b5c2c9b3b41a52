"""The ``[diagnostics]`` step of a study."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from pydantic import Field

from crabspace.assessment.diagnostics.jitter import Runner, jitter
from crabspace.assessment.fit import Fit
from crabspace.assessment.model import Model
from crabspace.report.diagnostics import jitter_section
from crabspace.settings import Settings
from crabspace.simulation.runner import run_replicates
from crabspace.simulation.worker import Job
from crabspace.study.files import Files
from crabspace.study.options import RunOptions
from crabspace.study.outcome import Outcome

if TYPE_CHECKING:
    from crabspace.study.schema import StudySettings
    from crabspace.study.study import Study


class DiagnosticsSettings(Settings):
    """Checks that need more fits."""

    jitter: int = Field(0, ge=0, le=10_000)
    """Refit from this many scattered starts, unless ``--jitter`` is given. A better optimum replaces the first."""


def check_diagnostics(study: "StudySettings", model: Model, files: Files) -> Any:
    """Refuse bad settings before any long work, and read the step's own files."""


def run_diagnostics(study: "Study", fits: dict[str, Fit], options: RunOptions) -> tuple[dict[str, Fit], Outcome]:
    starts = study.settings.diagnostics.jitter if options.jitter is None else options.jitter
    if not starts:
        return fits, Outcome(summary={"fits": {name: {"jitter": {"starts": 0, "at_best": 0}} for name in fits}})
    found = {
        name: jitter(fit, starts, study.seed, _runner(study, options, f"Scattered starts, {name} model"))
        for name, fit in fits.items()
    }
    summary = {name: {"jitter": {"starts": one.starts, "at_best": one.at_best}} for name, one in found.items()}
    table = pd.concat({name: one.optima for name, one in found.items()}, names=["model"]).reset_index("model")
    outcome = Outcome({"jitter.csv": table}, summary={"fits": summary}, sections=[jitter_section(found)])
    return {name: one.best for name, one in found.items()}, outcome


def _runner(study: "Study", options: RunOptions, label: str) -> Runner:
    def run(job: Job, numbers: range) -> list[dict[str, Any]]:
        workers = min(options.workers, len(numbers))
        done = run_replicates(
            job, numbers, workers=workers, scheduler=options.scheduler, progress=study.progress, label=label
        )
        return [one.values if one.error is None else {"error": one.error} for one in done]

    return run


def check_diagnostics_options(study: "Study", options: RunOptions) -> None:
    """Refuse command-line options that the study cannot meet."""
