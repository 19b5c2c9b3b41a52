"""Inference for a GAM whose observations come in clusters, such as the sizes within one pair of tows."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import ndtri, stdtrit

from crabspace.stats.gam import Gam, fit_design, one_thread


def _members(clusters: np.ndarray) -> list[np.ndarray]:
    return list(pd.Series(clusters).groupby(clusters).indices.values())


@one_thread
def jackknife_covariance(gam: Gam, clusters: np.ndarray, within: Collection[str] = ()) -> np.ndarray:
    """The covariance of the coefficients, whatever the dependence within clusters.

    Leaving out cluster g moves the coefficients by δ = (H − H_g)⁻¹ X_gᵀ r_g, after one Newton step. The covariance is
    Σδδᵀ, plus the model's allowance for smoothing bias, widened by Student's t for the number of clusters. In no
    direction is it smaller than the model's own, so that a few clusters which happen to agree cannot give certainty.

    ``within`` names the random effects of the clusters themselves. Their rows and columns are zero.
    """
    eta, inverse = gam.eta, gam.covariance / gam.scale
    root = np.sqrt(gam.weights * gam.family.information(eta))
    scores = gam.weights * gam.family.derivatives(gam.response, eta)[0]
    residuals = np.divide(scores, root, out=np.zeros_like(root), where=root > 0)
    weighted = gam.design.matrix * root[:, None]
    moves = []
    for rows in _members(clusters):
        if root[rows].any():
            # Rotating the cluster's rows to a triangle bounds the work by the number of coefficients.
            rotation, block = np.linalg.qr(weighted[rows])
            reach = inverse @ block.T
            # The ridge matters only where this cluster alone fixes a coefficient, and then it has no residual.
            remaining = (1 + 1e-8) * np.eye(len(block)) - block @ reach
            moves.append(reach @ np.linalg.solve(remaining, rotation.T @ residuals[rows]))
    count = len(moves)
    roots = [np.sqrt(1 - 1 / count) * np.transpose(moves)]
    roots += [bias for term, bias in gam.bias_roots.items() if term not in within]

    shared = np.ones(len(inverse), dtype=bool)
    for term in gam.design.terms:
        shared[term.columns] = term.label not in within
    model = gam.covariance[np.ix_(shared, shared)]
    unit = np.sqrt(np.diag(model))
    values, vectors = linalg.eigh(model / np.outer(unit, unit))
    values = np.sqrt(np.maximum(values, 1e-14))
    white = (vectors / values).T @ (np.hstack(roots)[shared] / unit[:, None])
    ratios, directions = linalg.eigh(white @ white.T)
    widened = unit[:, None] * (vectors * values) @ (directions * np.sqrt(np.maximum(ratios, 1)))
    covariance = np.zeros_like(inverse)
    covariance[np.ix_(shared, shared)] = widened @ widened.T
    return covariance * (stdtrit(count - 1, 0.975) / ndtri(0.975)) ** 2


def held_out_deviance(gam: Gam, clusters: np.ndarray, folds: int, seed: int) -> pd.Series:
    """Each cluster's deviance under a model fitted without it. Smoothness is chosen afresh in every fold.

    The folds depend only on the clusters and the seed, so that formulas are compared on the same splits.
    """
    codes, names = pd.factorize(clusters, sort=True)
    fold = (np.random.default_rng(seed).permutation(len(names)) % folds)[codes]
    deviance = np.zeros(len(codes))
    for left_out in (fold == number for number in np.unique(fold)):
        trained = fit_design(gam.design, gam.family, gam.response, np.where(left_out, 0, gam.weights), gam.offset)
        deviance[left_out] = gam.weights[left_out] * gam.family.deviance(gam.response[left_out], trained.eta[left_out])
    return pd.Series(np.bincount(codes, deviance), index=names)
