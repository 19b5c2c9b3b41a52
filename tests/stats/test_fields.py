"""The random-field machinery, against dense linear algebra, closed forms and differences."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

from crabspace.errors import InputError
from crabspace.stats import tweedie
from crabspace.stats.fields import design as design_module
from crabspace.stats.fields.arrow import ArrowFactor
from crabspace.stats.fields.design import Design
from crabspace.stats.fields.families import Gamma, Lognormal, Presence, Tweedie
from crabspace.stats.fields.fit import fit
from crabspace.stats.fields.laplace import Laplace
from crabspace.stats.fields.mesh import Mesh, build_mesh, cluster_knots
from crabspace.stats.fields.prior import Prior
from crabspace.stats.fields.totals import Surface

YEARS = np.array([2000, 2001, 2004])


@given(st.integers(0, 4), st.integers(1, 5), st.integers(0, 4), st.booleans(), st.integers(0, 999))
def test_arrow_factor_agrees_with_dense_algebra(years, size, shared, linked, seed):
    rng = np.random.default_rng(seed)
    total = years * size + shared
    dense, spans = np.zeros((total, total)), [slice(t * size, (t + 1) * size) for t in range(years)]
    end = slice(years * size, total)
    pairs = list(pairwise(spans)) if linked else []
    for rows, columns in [(s, s) for s in spans] + pairs:
        block = rng.normal(size=(size, size))
        dense[rows, columns] = block + block.T
    dense[:, end] = rng.normal(size=(total, shared))
    dense = np.triu(dense) + np.triu(dense, 1).T + 25 * np.eye(total)
    diagonal = np.reshape([dense[s, s] for s in spans], (years, size, size))
    factor = ArrowFactor(diagonal, [dense[p] for p in pairs], [dense[s, end] for s in spans], dense[end, end])

    inverse, selected, right = np.linalg.inv(dense), factor.selected_inverse(), rng.normal(size=(total, 2))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    assert np.allclose(factor.solve(right), inverse @ right)
    assert np.allclose(selected.corner, inverse[end, end])
    for t, span in enumerate(spans):
        assert np.allclose(selected.diagonal[t], inverse[span, span])
        assert np.allclose(selected.border[t], inverse[span, end])
    for t, pair in enumerate(pairs):
        assert np.allclose(selected.links[t], inverse[pair])


def test_draws_have_the_inverse_as_their_covariance():
    dense = np.array([[2, 1.0, 0.8], [1.0, 3, -1], [0.8, -1, 2]])
    factor = ArrowFactor(np.array([[[2.0]], [[3.0]]]), [dense[:1, 1:2]], [dense[:1, 2:], dense[1:2, 2:]], dense[2:, 2:])
    rng = np.random.default_rng(0)
    draws = np.array([factor.sample(rng) for _ in range(4000)])
    assert np.cov(draws.T) == pytest.approx(np.linalg.inv(dense), rel=0.15)


@given(st.integers(1, 60), st.sampled_from([(1, 1), (1, 0), (0, 0), (1, 1e-6)]), st.integers(0, 999))
def test_a_built_mesh_covers_any_points_and_reproduces_a_plane(count, shape, seed):
    points = 900 + np.random.default_rng(seed).uniform(0, 300, (count, 2)) * shape
    mesh = build_mesh(cluster_knots(points, 20), points)
    vertices, weights = mesh.locate(points)
    assert np.allclose(np.einsum("pv,pvk->pk", weights, mesh.vertices[vertices]), points)
    assert weights.min() > -1e-6
    assert np.array_equal(cluster_knots(points[::-1], 20), cluster_knots(points, 20))


def test_the_field_has_the_matern_covariance():
    points = np.mgrid[-60:61:5, -60:61:5].reshape(2, -1).T.astype(float)
    mesh = build_mesh(points, points)
    precision, _ = Prior(mesh, YEARS[:0], True, "off").at(np.log([50, 2]))
    middle, others = 312, 312 + np.array([2, 5, 10])
    covariance = np.linalg.solve(precision.shared, np.eye(len(mesh.vertices))[middle])
    distance = np.sqrt(8) / 50 * np.array([10, 25, 50])
    assert covariance[[middle, *others]] == pytest.approx(4 * np.r_[1, distance * special.k1(distance)], rel=0.06)


@pytest.mark.parametrize(
    ("triangles", "words"),
    [([[1, 2, 3], [2, 3, 4]], "subtract 1"), ([[0, 1, 2]], "each of its 4"), ([[0, 1, 2], [0, 1, 3]], "no area")],
)
def test_a_faulty_mesh_is_refused(triangles, words):
    with pytest.raises(InputError, match=words):
        Mesh([[0, 0], [1, 0], [0, 1], [2, 0]], triangles)


def problem(family, yearly, spatial=True, count=120):
    rng = np.random.default_rng(1)
    points, year = rng.uniform(0, 100, (count, 2)), rng.choice(YEARS, count)
    mesh = build_mesh(cluster_knots(points, 8), points)
    penalties = {"first": np.diag([1.0, 2, 0]), "second": np.diag([0, 1.0, 3])}
    prior = Prior(mesh, YEARS[:0] if yearly == "off" else YEARS, spatial, yearly, penalties)
    smooth = rng.normal(size=(count, 3))
    design = Design(prior, mesh.locate(points), year, 1.0 * (year[:, None] == YEARS), smooth)
    eta = np.sin(points[:, 0] / 20) + np.cos(points[:, 1] / 20 + year) + smooth @ [0.4, -0.4, 0.4]
    y = tweedie.sample(rng, np.exp(eta), 1.5, 1.4) if family in (Tweedie, Presence) else rng.gamma(3, np.exp(eta))
    model = Laplace(family(1.0 * (y > 0) if family is Presence else y), design)
    starts = [p.start for p in model.family.parameters() + prior.parameters(count)]
    return model, np.r_[0, 0, 0, starts] + rng.normal(0, 0.2, 3 + len(starts))


@pytest.mark.parametrize(
    ("family", "yearly", "spatial"),
    [
        (Tweedie, "iid", True),
        (Tweedie, "ar1", True),
        (Tweedie, "off", False),
        (Presence, "rw", True),
        (Gamma, "ar1", False),
        (Lognormal, "off", True),
    ],
)
@pytest.mark.parametrize("sparse_from", [0, 1000])
def test_the_gradient_is_that_of_the_objective(family, yearly, spatial, sparse_from, monkeypatch):
    monkeypatch.setattr(design_module, "SPARSE_FROM_VERTICES", sparse_from)
    model, at = problem(family, yearly, spatial)
    point, step = model.evaluate(at), 1e-3
    ups, downs = ([model.evaluate(at + s * d, point).objective for d in np.eye(len(at))] for s in (step, -step))
    assert point.gradient == pytest.approx((np.array(ups) - downs) / (2 * step), abs=5e-4)


@pytest.mark.parametrize("yearly", ["iid", "ar1", "rw"])
def test_the_lognormal_likelihood_is_exact(yearly):
    """The log of the data is then multivariate normal, with the textbook covariance in time across a gap."""
    model, at = problem(Lognormal, yearly)
    beta, (log_sd,), variances = model.split(at)
    prior, y = model.design.prior, model.family.y
    value, precision = prior.estimates(variances), prior.at(variances)[0]
    in_time = {
        "iid": np.eye(3),
        "ar1": value.get("correlation", 0) ** np.abs(YEARS[:, None] - YEARS),
        "rw": 1 + np.minimum.outer(YEARS, YEARS) - YEARS[0],
    }[yearly]
    fields = value["yearly_sd"] ** 2 * np.kron(in_time, np.linalg.inv(precision.space))
    loading = model.design.random.toarray()
    covariance = loading @ linalg.block_diag(fields, np.linalg.inv(precision.shared)) @ loading.T
    variance = np.exp(2 * log_sd)
    normal = stats.multivariate_normal(model.design.fixed @ beta - variance / 2, covariance + variance * np.eye(len(y)))
    assert model.evaluate(at).objective == pytest.approx(np.log(y).sum() - normal.logpdf(np.log(y)))


@pytest.mark.parametrize("family", [Tweedie, Presence, Gamma])
def test_likelihoods_and_distribution_functions_are_the_textbook_ones(family):
    model, at = problem(family, "off")
    observed, theta = model.family, model.split(at)[1]
    y, eta, value = observed.y, np.linspace(-1, 1, len(observed.y)), observed.estimates(theta)
    if family is Tweedie:
        arguments = (y, np.exp(eta), value["dispersion"], value["power"])
        logs, below = tweedie.log_density(*arguments), tweedie.cdf(*arguments)
    elif family is Presence:
        logs, below = stats.bernoulli.logpmf(y, special.expit(eta)), stats.bernoulli.cdf(y, special.expit(eta))
    else:
        gamma = stats.gamma(value["dispersion"] ** -2, scale=np.exp(eta) * value["dispersion"] ** 2)
        logs, below = gamma.logpdf(y), gamma.cdf(y)
    kernel = observed.kernel(eta, theta)
    assert kernel.value.sum() + observed.remainder(eta, theta, kernel)[0] == pytest.approx(-logs.sum())
    assert observed.cdf(eta, theta) == pytest.approx(below)


@pytest.mark.parametrize("family", [Tweedie, Presence])
def test_the_bias_correction_is_the_epsilon_method(family):
    """By its definition: the slope in ε of the Laplace approximation with ε × total added, done densely."""
    model, _ = problem(family, "off")
    fitted = fit(model, ["a", "b", "c"], np.zeros(3))
    beta, theta, variances = model.split(fitted.point.parameters)
    loading, precision = model.design.random.toarray(), model.design.prior.at(variances)[0].shared

    def tilted(epsilon):
        effects = fitted.point.mode
        for _ in range(6):
            eta = model.design.fixed @ beta + loading @ effects
            kernel, p = model.family.kernel(eta, theta), special.expit(eta)
            mean, first, second = [np.exp(eta)] * 3 if family is Tweedie else (p, p - p * p, (p - p * p) * (1 - 2 * p))
            hessian = precision + (loading.T * (kernel.second + epsilon * second)) @ loading
            value = kernel.value.sum() + epsilon * mean.sum() + effects @ precision @ effects / 2
            gradient = loading.T @ (kernel.first + epsilon * first) + precision @ effects
            effects = effects - np.linalg.solve(hessian, gradient)
        return value + np.linalg.slogdet(hessian)[1] / 2

    totals = Surface([(fitted, model.design)]).totals(np.ones((len(loading), 1)), np.ones(1))
    assert totals.corrected[0] == pytest.approx((tilted(1e-5) - tilted(-1e-5)) / 2e-5, rel=1e-6)
