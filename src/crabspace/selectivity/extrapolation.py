"""Beyond the experiment's range the model is held flat, and its uncertainty grows with the distance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

# However flat the fitted effect, log selectivity may change by this much (one SD) over another range of a covariate.
_LEAST_CHANGE_PER_RANGE = 0.5


@dataclass(frozen=True)
class Limit:
    """The range of a covariate in the experiment, and the SD of the unknown slope of log selectivity beyond it."""

    low: float
    high: float
    slope_sd: float

    def excess(self, values: np.ndarray) -> np.ndarray:
        """The SD of what clamping leaves out: a column for below the range, and one for above."""
        return self.slope_sd * np.maximum(np.column_stack([self.low - values, values - self.high]), 0)


def find_limits(
    data: pd.DataFrame, names: Sequence[str], predict: Callable[[pd.DataFrame], np.ndarray]
) -> dict[str, Limit]:
    """The slope beyond each range is taken to be like those within it: its SD is their root mean square."""
    limits = {}
    for name in names:
        values = data[name].to_numpy(float)
        low, high = values.min(), values.max()
        if low == high:
            limits[name] = Limit(low, high, 0.0)
            continue
        below, above = (np.clip(values + sign * (high - low) / 20, low, high) for sign in (-1, 1))
        slopes = (predict(data.assign(**{name: above})) - predict(data.assign(**{name: below}))) / (above - below)
        limits[name] = Limit(low, high, max(np.sqrt(np.mean(slopes**2)), _LEAST_CHANGE_PER_RANGE / (high - low)))
    return limits
