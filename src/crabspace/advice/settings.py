"""The ``[advice]`` table of a study."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, model_validator

from crabspace.advice.rules import ALPHA, BETA
from crabspace.assessment.model import Model
from crabspace.errors import InputError
from crabspace.settings import Settings


def _in_order(span: tuple[int, int]) -> tuple[int, int]:
    if span[0] > span[1]:
        raise ValueError("give the first year and then the last")
    return span


Span = Annotated[tuple[int, int], AfterValidator(_in_order)]


class StateSettings(Settings):
    """The State of Alaska's harvest strategy for snow crab."""

    biomass: Literal["both_sexes", "males"] = "both_sexes"
    """Whose mature biomass sets the harvest rate. The State counts both sexes; "males" suits a male-only model."""
    reference_years: Span = (1983, 1997)
    """The full rate applies at the model's mean mature biomass in these years, at the time of the survey."""
    reference_t: PositiveFloat | None = None
    """That biomass as a fixed figure, in place of ``reference_years``. The State's is 418,031 t."""
    full_rate: float = Field(0.225, gt=0, lt=1)
    """The highest share of mature male biomass that may be landed."""
    exploitable_size: PositiveFloat = 102.0
    """The catch is at most 58% of the males from this size (mm) up, counting a quarter of the old-shell ones."""


class SurveyOnlySettings(Settings):
    """Tier 4 with the survey taken as absolute."""

    size: PositiveFloat | None = None
    """With hauls, count males from this size (mm) up. Default: ``currency_size``, else the size at 50% retention."""
    natural_mortality: PositiveFloat | None = None
    """M. Default: the model's, for the managed males."""
    smooth: bool = True
    """Smooth the index by a random walk."""


class AdviceSettings(Settings):
    """Reference points and catch limits. A span of years is its first and its last, such as ``[1982, 2017]``."""

    tier: Literal[3, 4] = 3
    """3 takes F35% and B35% as FMSY and BMSY. 4 takes gamma × M, and mean biomass."""
    currency: Literal["mature", "above_size", "mature_above_size"] = "mature"
    """The managed males: the model's mature ones, all from ``currency_size`` up, or those that are both."""
    currency_size: PositiveFloat | None = None
    """In mm. A size class that it cuts counts in proportion."""
    spr: float = Field(0.35, gt=0, lt=1)
    """Tier 3: the share of unfished biomass per recruit that FMSY leaves."""
    gamma: PositiveFloat = 1.0
    """Tier 4: FMSY as a multiple of M."""
    alpha: float = Field(ALPHA, ge=0, lt=1)
    """The share of BMSY at which the rule's slope would reach zero."""
    beta: float = Field(BETA, ge=0, lt=1)
    """The share of BMSY at or below which the directed fishery is closed."""
    buffer: float = Field(0.25, ge=0, lt=1)
    """The share taken off the OFL to give the ABC."""
    bmsy_years: Span | None = None
    """The years of mean recruitment (Tier 3) or mean biomass (Tier 4). Default: all before the year of the advice."""
    biology_years: Span | None = None
    """The years of typical M, growth, maturity, weight and movement. Default: all before the year of the advice."""
    recent_years: int = Field(5, ge=1)
    """Bycatch F is the mean of this many last years; gear and the split of effort, of this many open seasons."""
    effort: Literal["recent", "equal"] | dict[str, NonNegativeFloat] = "recent"
    """Relative F by area: as in recent seasons, equal, or a table such as ``{NE = 0, NW = 1, SE = 1, SW = 2}``."""
    survey_only: SurveyOnlySettings = SurveyOnlySettings()
    """The Tier 4 rule on the survey alone, which is shown as a check."""
    state: StateSettings | None = None
    """Also apply the State's rule."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.alpha > self.beta:
            raise ValueError("alpha must not be above beta")
        if (self.currency == "mature") != (self.currency_size is None):
            raise ValueError(
                'currency_size goes with the currencies "above_size" and "mature_above_size", which need it'
            )
        if isinstance(self.effort, dict) and not any(self.effort.values()):
            raise ValueError("effort must be above 0 in some area")
        return self

    def check(self, model: Model) -> None:
        """Refuse what this model cannot give."""
        years, areas = model.axes.years, model.settings.areas
        spans = {"bmsy_years": self.bmsy_years, "biology_years": self.biology_years}
        sizes = {"currency_size": self.currency_size}
        if self.state is not None:
            spans["state.reference_years"] = None if self.state.reference_t else self.state.reference_years
            sizes["state.exploitable_size"] = self.state.exploitable_size
            if self.state.biomass == "both_sexes" and "female" not in model.axes.sex:
                raise InputError(
                    "advice.state: the State's rule follows the mature biomass of both sexes, but the model has only "
                    'males. Add females, or set biomass = "males" for a male-only form of the rule.'
                )
        for key, span in spans.items():
            if span is not None and not years[0] <= span[0] <= span[1] <= years[-1]:
                raise InputError(
                    f"advice.{key}: {span[0]}-{span[1]} is not within the model's {years[0]}-{years[-1]}. "
                    "Choose years that are."
                )
        for key, size in sizes.items():
            if size is not None and size >= model.axes.edges[-1]:
                raise InputError(
                    f"advice.{key}: the model's sizes end at {model.axes.edges[-1]:g} mm, so no crab are counted "
                    f"above {size:g} mm. Choose a smaller size."
                )
        if isinstance(self.effort, dict) and set(self.effort) != set(areas):
            raise InputError(f"advice.effort needs exactly the areas {', '.join(areas)}; got {', '.join(self.effort)}.")
