"""The choices that define a spatio-temporal model."""

from typing import Any, Literal, Self

from pydantic import Field, ValidationError

from crabspace.errors import InputError, suggest
from crabspace.settings import Settings

# Memory grows as years × knots², and reaches about 6 GB here with 33 years.
MOST_KNOTS = 1500


class ModelOptions(Settings):
    family: Literal["tweedie", "delta-gamma", "delta-lognormal"] = "tweedie"
    """The distribution of a haul's density. A delta family models presence and amount apart, each with its fields."""
    spatial: bool = True
    """Whether there is a field that all years share."""
    yearly: Literal["iid", "ar1", "rw", "off"] = "iid"
    """Each year's own field: independent, first-order autoregressive, a random walk, or none."""
    covariates: str = ""
    """Terms to add to the year effects, such as `s(depth) + s(temperature, k=5)`."""
    knots: int | None = Field(default=None, ge=3, le=MOST_KNOTS)
    """Mesh vertices, spread over the grid. By default, one per four hauls or two fixed stations, up to 300."""
    cutoff_km: float | None = Field(default=None, gt=0)
    """In place of `knots`: put knots on hauls at least this far apart, as sdmTMB does. Not for fixed stations."""
    unsurveyed_years: tuple[int, ...] = ()
    """Years with no survey to predict as well, such as 2020. Their rows are flagged."""
    bias_correction: bool = True
    """Whether to give the mean of each total, and not its value at the most likely fields, which is too low."""

    @classmethod
    def checked(cls, options: dict[str, Any]) -> Self:
        """From keyword arguments, with the product's kind of error."""
        try:
            return cls(**options)
        except ValidationError as error:
            problem = error.errors()[0]
            name = str(problem["loc"][0])
            if problem["type"] == "extra_forbidden":
                hint = suggest(name, [*cls.model_fields, "grid", "mesh"])
                raise InputError(f"The spatio-temporal model has no option '{name}'. {hint}") from None
            raise InputError(f"Spatio-temporal option {name} = {problem['input']!r}: {problem['msg']}.") from None
