"""From a formula and a table to a design matrix, its penalties, and the matching matrix for new data."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg

from crabspace.errors import InputError, warn
from crabspace.stats.expressions import Node, is_factor, numbers
from crabspace.stats.formula import Formula, Smooth, parse_formula
from crabspace.stats.smooths import Basis, indicators, levels, row_products, smooth_basis

INTERCEPT = "(Intercept)"
_DEPENDENCE = np.finfo(float).eps ** 0.5


@dataclass(frozen=True)
class Term:
    label: str
    variables: tuple[str, ...]
    """The columns of data that the term reads."""
    factors: tuple[str, ...]
    """Those of them that it reads as labels."""
    basis: Basis
    smooth: Smooth | None = None
    columns: slice = field(default_factory=lambda: slice(0))
    """Its columns in the design matrix."""

    @property
    def random(self) -> bool:
        return self.smooth is not None and any(margin.basis == "re" for margin in self.smooth.margins)


@dataclass(frozen=True)
class Design:
    """The predictor is ``matrix @ β + offset``. Each S in a term's ``basis.penalties`` acts on ``β[term.columns]``."""

    formula: Formula
    terms: tuple[Term, ...]
    matrix: np.ndarray

    def predict(self, data: pd.DataFrame, exclude: Collection[str] = ()) -> np.ndarray:
        """The design matrix for new rows. Terms whose labels are in ``exclude`` are zero, and need no data."""
        matrix = np.zeros((len(data), self.matrix.shape[1]))
        for term in self.terms:
            if term.label not in exclude:
                matrix[:, term.columns] = term.basis.evaluate(data)
        return matrix

    def offset(self, data: pd.DataFrame) -> np.ndarray:
        """The sum of the formula's ``offset()`` terms."""
        return sum((numbers(node, data) for node in self.formula.offsets), np.zeros(len(data)))


def build_design(formula: str | Formula, data: pd.DataFrame) -> Design:
    """Set up the terms of a formula on a table. Smooths are centred, and redundant columns are dropped.

    >>> data = pd.DataFrame({"depth": np.arange(20.0), "year": [1, 2] * 10})
    >>> design = build_design("0 + factor(year) + s(depth, k=5)", data)
    >>> design.matrix.shape, [term.label for term in design.terms]
    ((20, 6), ['factor(year)', 's(depth)'])
    """
    formula = parse_formula(formula) if isinstance(formula, str) else formula
    if data.empty:
        raise InputError(f"{data.attrs.get('source', 'the data')}: there are no rows to fit.")
    terms = _linear_terms(formula, data) + [term for smooth in formula.smooths for term in _smooth_terms(smooth, data)]
    blocks = [term.basis.evaluate(data) for term in terms]
    _drop_nested(terms, blocks)
    _drop_aliased(terms, blocks)
    if not any(block.shape[1] for block in blocks):
        raise InputError(f"The formula '{formula.text}' has no terms to fit. Add one, or use '1' for a constant.")
    for term, block in zip(terms, blocks, strict=True):
        if not block.shape[1]:
            warn(f"The term {term.label} is left out: in these data it is constant, or it repeats other terms.")
    ends = np.cumsum([block.shape[1] for block in blocks])
    placed = [
        replace(term, columns=slice(int(end) - block.shape[1], int(end)))
        for term, block, end in zip(terms, blocks, ends, strict=True)
        if block.shape[1]
    ]
    return Design(formula, tuple(placed), np.hstack(blocks))


def _linear_terms(formula: Formula, data: pd.DataFrame) -> list[Term]:
    """Factors get a column for every level here. Those that repeat earlier terms are dropped later."""
    terms = [Term(INTERCEPT, (), (), Basis(partial(row_products, [])))] if formula.intercept else []
    for variables in formula.linear:
        parts = [_linear_part(variable, data) for variable in variables]
        label = ":".join(variable.text for variable in variables)
        terms.append(Term(label, *_columns(variables, data), Basis(partial(row_products, parts))))
    return terms


def _linear_part(variable: Node, data: pd.DataFrame) -> Callable[[pd.DataFrame], np.ndarray]:
    if is_factor(variable, data):
        return partial(indicators, variable, levels(variable, data))
    return partial(_as_column, variable)


def _as_column(variable: Node, data: pd.DataFrame) -> np.ndarray:
    return numbers(variable, data)[:, None]


def _columns(variables: tuple[Node, ...], data: pd.DataFrame) -> tuple[tuple[str, ...], tuple[str, ...]]:
    columns = tuple(dict.fromkeys(name for variable in variables for name in variable.columns))
    return columns, tuple(name for variable in variables if is_factor(variable, data) for name in variable.columns)


def _smooth_terms(smooth: Smooth, data: pd.DataFrame) -> list[Term]:
    by = smooth.by
    if by is None:
        return [Term(smooth.label, *_columns(smooth.variables, data), smooth_basis(smooth, data, centre=True), smooth)]
    if is_factor(by, data):
        known = levels(by, data)
        each = Basis(partial(indicators, by, known))
        multipliers = {
            f"{smooth.label}{level}": each.transformed(pick[:, None]).evaluate
            for level, pick in zip(known, np.eye(len(known)), strict=True)
        }
        basis = smooth_basis(smooth, data, centre=True)
    else:
        multipliers = {smooth.label: partial(_as_column, by)}
        basis = smooth_basis(smooth, data, centre=bool(np.ptp(numbers(by, data)) == 0))
    columns = _columns((*smooth.variables, by), data)
    return [
        Term(label, *columns, Basis(partial(row_products, [multiplier, basis.evaluate]), basis.penalties), smooth)
        for label, multiplier in multipliers.items()
    ]


def _keep(terms: list[Term], blocks: list[np.ndarray], position: int, kept: np.ndarray) -> None:
    width = blocks[position].shape[1]
    if len(kept) < width:
        kept = np.sort(kept)
        terms[position] = replace(terms[position], basis=terms[position].basis.transformed(np.eye(width)[:, kept]))
        blocks[position] = blocks[position][:, kept]


def _drop_nested(terms: list[Term], blocks: list[np.ndarray]) -> None:
    """Take from each smooth the functions that simpler smooths of its variables span, as in ``s(x) + s(x, z)``."""
    names = {
        position: {variable.text + term.label.partition("):")[2] for variable in term.smooth.variables}
        for position, term in enumerate(terms)
        if term.smooth and not (term.random and term.smooth.kind == "s")
    }
    order = sorted(names, key=lambda position: len(names[position]))
    for rank, position in enumerate(order):
        simpler = [blocks[other] for other in order[:rank] if names[other] & names[position]]
        if simpler:
            span = np.hstack([np.ones((len(blocks[position]), 1)), *simpler])
            directions, sizes, _ = linalg.qr(span, mode="economic", pivoting=True)
            residual = blocks[position] - directions @ (directions.T @ blocks[position])
            triangle, pivots = linalg.qr(residual, mode="raw", pivoting=True)[1:]
            independent = int(np.sum(np.abs(np.diag(triangle)) > _DEPENDENCE * abs(sizes[0, 0])))
            _keep(terms, blocks, position, pivots[:independent])


def _drop_aliased(terms: list[Term], blocks: list[np.ndarray]) -> None:
    """Drop unpenalised directions that earlier terms span, since neither the data nor a penalty can fix them."""
    span = np.zeros((max(map(len, blocks), default=0), 0))
    for position, (term, block) in enumerate(zip(terms, blocks, strict=True)):
        free = split_penalised(term.basis.penalties, block.shape[1])[0]
        aliased = []
        # A factor's last levels are tried first, so that its first level is the reference.
        for index in reversed(range(free.shape[1])):
            column = block @ free[:, index]
            residual = column - span @ (span.T @ column)
            residual -= span @ (span.T @ residual)
            if np.linalg.norm(residual) > _DEPENDENCE * np.linalg.norm(column):
                span = np.column_stack([span, residual / np.linalg.norm(residual)])
            else:
                aliased.append(index)
        if aliased:
            dropped = linalg.qr(free[:, aliased].T, mode="r", pivoting=True)[1][: len(aliased)]
            _keep(terms, blocks, position, np.setdiff1d(np.arange(block.shape[1]), dropped))


def split_penalised(penalties: tuple[np.ndarray, ...], width: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions of a term's coefficients that no penalty touches, and the rest.

    The rest are scaled so that the penalties, each divided by its norm, add up to the identity. With one penalty this
    is the mixed-model form: fixed effects, and independent random effects of equal variance.
    """
    if not penalties or not width:
        return np.eye(width), np.zeros((width, 0))
    total = sum((penalty / (np.linalg.norm(penalty) or 1) for penalty in penalties), np.zeros((width, width)))
    diagonal = np.count_nonzero(total) == np.count_nonzero(np.diag(total))
    values, vectors = (np.diag(total), np.eye(width)) if diagonal else linalg.eigh(total)
    penalised = values > 1e-13 * values.max()
    return vectors[:, ~penalised], vectors[:, penalised] / np.sqrt(values[penalised])
