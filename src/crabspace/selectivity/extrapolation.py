"""Beyond the experiment's range the model is held flat, and its uncertainty grows with the distance."""

from collections.abc import Callable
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
    slope_sd: np.ndarray
    """Below the range, and above it."""

    def excess(self, values: np.ndarray) -> np.ndarray:
        """The SD of what clamping leaves out: a column for below the range, and one for above."""
        return self.slope_sd * np.maximum(np.column_stack([self.low - values, values - self.high]), 0)


def find_limit(data: pd.DataFrame, name: str, predict: Callable[[pd.DataFrame], np.ndarray]) -> Limit:
    """The SD of the slope beyond an end is the root mean square slope near that end, or over the range if greater."""
    values = data[name].to_numpy(float)
    low, high = values.min(), values.max()
    if low == high:
        return Limit(low, high, np.full(2, _LEAST_CHANGE_PER_RANGE / max(abs(low) / 2, 1)))
    step = (high - low) / 20
    below, above = np.maximum(values - step, low), np.minimum(values + step, high)
    squares = ((predict(data.assign(**{name: above})) - predict(data.assign(**{name: below}))) / (above - below)) ** 2
    ends = [squares[values <= low + 2 * step].mean(), squares[values >= high - 2 * step].mean()]
    least = max(squares.mean(), (_LEAST_CHANGE_PER_RANGE / (high - low)) ** 2)
    return Limit(low, high, np.sqrt(np.maximum(ends, least)))
