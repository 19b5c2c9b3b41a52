"""Autocorrelated noise, against which patterns in short series are judged."""

import numpy as np


def red_noise(rng: np.random.Generator, draws: int, length: int, autocorrelation: float) -> np.ndarray:
    """Rows of a stationary AR(1) process with mean 0 and variance 1."""
    noise = rng.standard_normal((draws, length))
    for step in range(1, length):
        noise[:, step] = autocorrelation * noise[:, step - 1] + np.sqrt(1 - autocorrelation**2) * noise[:, step]
    return noise


def lag_one_autocorrelation(values: np.ndarray) -> float:
    """The autocorrelation, freed of its small-sample bias of about -(1 + 4ρ)/n and held between 0 and 0.95."""
    centred = values - values.mean()
    if len(values) < 5 or not centred.any():
        return 0.0
    sample = centred[1:] @ centred[:-1] / (centred @ centred)
    return float(np.clip((len(values) * sample + 1) / (len(values) - 4), 0, 0.95))
