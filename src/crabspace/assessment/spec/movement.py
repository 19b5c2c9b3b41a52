"""Settings of movement, and of the data that bear on it."""

from crabspace.assessment.spec.curve import Curve, Given
from crabspace.assessment.spec.parameter import Parameter, Prior
from crabspace.settings import Settings


class Movement(Settings):
    """One season's movement between areas."""

    routes: tuple[tuple[str, str], ...] | None = None
    """Pairs of areas, from and to. Default: every pair."""
    log_odds: Parameter = Parameter(by=("route",), prior=Prior(mean=-1.0, sd=1.5))
    """Log odds that a mobile crab takes a route rather than stays."""
    mobility: Curve = Given(values=1.0)
    """The share of each size that is mobile."""


class Tags(Settings):
    """Releases and recaptures of tagged crab."""
