"""The knots of a thin-plate spline: every distinct point, or a fixed sample of them when there are too many."""

import numpy as np

MAX_KNOTS = 2000


def thin_plate_knots(points: np.ndarray) -> np.ndarray:
    """The distinct points, thinned to ``MAX_KNOTS``.

    Any sample would serve. This one is R's ``set.seed(1); sample()`` over the points sorted as text, so that a large
    model has the same knots here as in mgcv and the two can be compared closely.
    """
    distinct = np.unique(points, axis=0)
    if len(distinct) <= MAX_KNOTS:
        return distinct
    if points.shape[1] > 1:
        distinct = distinct[np.argsort(["*".join(f"{value:.15g}" for value in point) for point in distinct])]
    return distinct[sample_like_r(len(distinct), MAX_KNOTS)]


def sample_like_r(population: int, size: int) -> list[int]:
    """Positions drawn without replacement by the Mersenne Twister, seeded and read as R does for seed 1."""
    words = [1]
    for _ in range(675):
        words.append((69069 * words[-1] + 1) % 2**32)
    twister = np.random.MT19937()
    twister.state = {"bit_generator": "MT19937", "state": {"key": np.array(words[52:], dtype=np.uint32), "pos": 624}}
    remaining = list(range(population))
    chosen: list[int] = []
    while len(chosen) < size:
        bits = (len(remaining) - 1).bit_length()
        draw = 0
        for _ in range(bits // 16 + 1):
            draw = draw << 16 | int(twister.random_raw()) >> 16
        draw %= 2**bits
        if draw < len(remaining):
            chosen.append(remaining[draw])
            remaining[draw] = remaining[-1]
            remaining.pop()
    return chosen
