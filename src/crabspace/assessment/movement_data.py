"""The components of the objective that bear on movement directly."""

from crabspace.assessment.context import Context
from crabspace.assessment.objective import Component
from crabspace.assessment.population import Population
from crabspace.assessment.spec.model import ModelSettings


def movement_components(context: Context, settings: ModelSettings, population: Population) -> dict[str, Component]:
    return {}
