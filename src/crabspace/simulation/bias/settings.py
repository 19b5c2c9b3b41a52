"""The ``[bias]`` table: a grid of truths and estimators."""

from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from crabspace.assessment.spec.model import ModelSettings
from crabspace.settings import Settings
from crabspace.simulation.sampling import Sampling

SELF_TEST, WITH_PRIOR, WITHOUT_PRIOR = "self_test", "with_side_by_side", "without_side_by_side"
ByArea = PositiveFloat | dict[str, PositiveFloat]


class Truth(Settings):
    """A population to draw data from: a fit, with any of its rates changed. Its first year's numbers are kept."""

    model: Literal["spatial", "aggregate"] | None = None
    """The fit that it starts from. Default: the spatial one, where there is one."""
    parameters: Literal["estimate", "normal", "posterior"] = "estimate"
    """The best fit in every replicate, or a draw from its normal approximation, or from its posterior by NUTS."""
    movement: NonNegativeFloat = 1.0
    """Multiplies the odds of every route. 0 stops all movement."""
    concentration: float = Field(1.0, ge=0, le=10)
    """Raises relative F by area to this power, keeping its mean. 0 spreads F evenly; 2 concentrates it."""
    fishing_mortality: PositiveFloat = 1.0
    """Multiplies the F of every fleet."""
    fishing_from: int | None = None
    """The first year in which ``fishing_mortality`` applies. Default: the model's first."""
    natural_mortality: ByArea = 1.0
    """Multiplies M: one number, or some by area."""
    catchability: ByArea = 1.0
    """Multiplies the main survey's catchability: one number, or some by area."""
    growth: ByArea = 1.0
    """Multiplies the molt increment: one number, or some by area."""
    selectivity: tuple[PositiveFloat, ...] | None = None
    """Replaces the main survey's catchability × selectivity, with a value for each size."""


class Estimator(Settings):
    """An assessment to test: the study's model, with any of its assumptions or its data's quality changed."""

    model: Literal["spatial", "aggregate"] = "aggregate"
    """Whether it has the study's areas."""
    side_by_side: bool = True
    """Keep the study's side-by-side prior, centred on a draw around the truth's selectivity."""
    priors: Literal["truth", "study"] = "truth"
    """Centre the priors on constant parameters, such as M, on draws around the truth; or leave them as in the study."""
    natural_mortality: PositiveFloat | None = None
    """Fix the level of M at this multiple of the truth's, such as 0.5 or 1.5. Yearly deviations are centred."""
    molts: int | None = Field(None, ge=4)
    """Estimate growth beforehand from this many molts of each sex, drawn from the truth."""
    f_penalty: NonNegativeFloat = 1.0
    """Multiplies the weight of the priors on F and on its yearly deviations. 0 removes them."""
    survey_cv: float | None = Field(None, gt=0, le=4)
    """Overrides the study's."""
    catch_cv: float | None = Field(None, gt=0, le=4)
    """Overrides the study's."""
    sample_size: int | None = Field(None, ge=1, le=10_000)
    """Overrides the study's."""
    start: Literal["data", "scattered"] = "data"
    """Start where the data suggest, or scattered widely about that, as in a jitter."""
    changes: dict[str, Any] = Field(default_factory=dict)
    """Any other changes to ``[model]``, such as ``{surveys.nmfs.selectivity.form = "logistic"}``."""


@dataclass(frozen=True)
class Scenario:
    name: str
    truth: Truth
    estimator: Estimator
    sampling: Sampling


class BiasSettings(Sampling):
    """The self-test and the scenarios with and without the side-by-side prior always run. Others can be declared."""

    replicates: int = Field(100, ge=0)
    """Data sets for each scenario. With 0, ``crabspace run`` skips the bias study."""
    truths: dict[str, Truth] = Field(default_factory=dict)
    """Further truths, by name."""
    estimators: dict[str, Estimator] = Field(default_factory=dict)
    """Further estimators, by name."""
    cross: bool = True
    """Test each further estimator on each further truth. If false, each meets only the other's base case."""

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        names = [SELF_TEST, WITH_PRIOR, WITHOUT_PRIOR, *self.truths, *self.estimators]
        if taken := [name for name in names if names.count(name) > 1 or "/" in name]:
            raise ValueError(f"'{taken[0]}' cannot name a truth or estimator: names must differ, and hold no '/'")
        return self

    def scenarios(self, model: ModelSettings) -> list[Scenario]:
        has_prior = any(survey.side_by_side_prior for survey in model.surveys.values())
        spatial = len(model.areas) > 1
        pairs = {SELF_TEST: (Truth(model="aggregate"), Estimator())}
        if spatial and has_prior:
            pairs[WITH_PRIOR] = Truth(), Estimator()
        if spatial or has_prior:
            pairs[WITHOUT_PRIOR] = Truth(), Estimator(side_by_side=False)
        pairs |= {name: (truth, Estimator()) for name, truth in self.truths.items()}
        for name, estimator in self.estimators.items():
            pairs[name] = Truth(), estimator
            pairs |= {f"{other}/{name}": (truth, estimator) for other, truth in self.truths.items() if self.cross}
        return [Scenario(name, *pair, self._sampling(pair[1])) for name, pair in pairs.items()]

    def _sampling(self, estimator: Estimator) -> Sampling:
        return Sampling(**{key: getattr(estimator, key) or getattr(self, key) for key in Sampling.model_fields})
