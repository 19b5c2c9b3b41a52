import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crabspace.errors import InputError
from crabspace.stats.design import build_design
from crabspace.stats.formula import parse_formula

DATA = pd.DataFrame({"size": np.arange(1.0, 41), "phi": np.cos(np.arange(40.0)), "few": [1, 2, 3, 4] * 10})
DATA["sex"] = ["male", "female"] * 20


@pytest.mark.parametrize(
    ("formula", "culprit", "message"),
    [
        ("s(size) + s(phi", "(", "never closed"),
        ("s(size))", ")", "closes nothing"),
        ("s(size) s(phi)", "s", "expected '\\+'"),
        ("s(size) + + phi", "+", "expected a term"),
        ("y ~ s(size)", "~", "response"),
        ('s(size, bs="ps")', '"ps"', "not a basis"),
        ('s(size, bs="cr)', '"', "quote"),
        ("s(size, kk=5)", "5", "Did you mean 'k'"),
        ("s(size, k=2.5)", "2.5", "whole number"),
        ("s(size, k=4, k=5)", "k", "twice"),
        ("s(size, 5)", "5", "k=10"),
        ("s(size, k=2)", "s(size, k=2)", "at least 3"),
        ("phi + s(few)", "s(few)", "k=4 or less"),
        ("s(sise)", "sise", "Did you mean 'size'"),
        ("s(sex)", "sex", "factor"),
        ('s(size, phi, bs="cr")', '"cr"', "one variable"),
        ("s(size, I(2 * size))", "s(size, I(2 * size))", "one line"),
        ("te(size, phi, k=c(3, 4, 5))", "c(3, 4, 5)", "each of the 2"),
        ("te(size, phi, I(phi^3), k=30)", "te(size, phi, I(phi^3), k=30)", "27,000 coefficients"),
        ("s(size) + s(size, k=5)", "s(size, k=5)", "twice"),
        ("s(size) * phi", "s(size)", "only be added"),
        ("size^2", "size^2", "inside I"),
        ("size - phi", "phi", "taken away"),
        ("tee(size)", "tee(size)", "Did you mean 'te'"),
        ("__import__('os')", "__import__('os')", "not a word"),
        ("s(eval(size))", "eval(size)", "not a function"),
        ("size; phi", ";", "no meaning"),
    ],
)
def test_an_error_points_to_the_place(formula, culprit, message):
    with pytest.raises(InputError, match=message) as error:
        build_design(formula, DATA)
    line, pointer = str(error.value).splitlines()[-2:]
    assert line[pointer.index("^") : len(pointer)] == culprit


def test_a_value_that_cannot_be_used_is_named_by_row():
    with pytest.raises(InputError, match=r"row 2, column 'phi'.*log\(phi\)"):
        build_design("log(phi)", DATA)


def test_arithmetic_has_the_usual_precedence():
    size, phi = DATA["size"], DATA["phi"]
    column = build_design("0 + I(-size^2 / 4 - (phi - 1) * 2^-1 - 3)", DATA).matrix[:, 0]
    np.testing.assert_allclose(column, -(size**2) / 4 - (phi - 1) / 2 - 3)


def test_products_expand_and_the_first_level_is_the_reference():
    design = build_design("~ sex * phi", DATA)
    assert [term.label for term in design.terms] == ["(Intercept)", "sex", "phi", "sex:phi"]
    male = DATA["sex"] == "male"
    np.testing.assert_allclose(design.matrix, np.column_stack([np.ones(40), male, DATA["phi"], male * DATA["phi"]]))


def test_a_new_level_is_refused_unless_it_is_random():
    new = DATA.assign(sex="unsexed")
    assert not build_design('0 + s(sex, bs="re")', DATA).predict(new).any()
    with pytest.raises(InputError, match="cannot predict for 'unsexed'"):
        build_design("sex", DATA).predict(new)


@pytest.mark.parametrize("formula", ["(" * 500 + "size" + ")" * 500, "+".join(["size"] * 900), "-" * 900 + "size"])
def test_a_huge_formula_is_refused(formula):
    with pytest.raises(InputError, match="too"):
        parse_formula(formula)


WORDS = ["s(", "te(", "ti(", "c(", "log(", "factor(", "offset(", "(", ")", ")", ",", "+", "-", "*", ":", "^", "size"]
WORDS += ["phi", "sex", "k=", "bs=", "by=", "m=", "d=", "fx=", '"re"', '"cs"', "0", "1", "4", "TRUE"]


@pytest.mark.filterwarnings("ignore::crabspace.errors.CrabspaceWarning")
@settings(max_examples=400)
@given(st.lists(st.sampled_from(WORDS), max_size=8).map(" ".join) | st.text(max_size=10))
def test_any_text_gives_a_finite_design_or_an_input_error(text):
    for formula in (text, f"s(size, {text})", f"te(size, phi, {text})"):
        with contextlib.suppress(InputError):
            assert np.isfinite(build_design(formula, DATA).matrix).all()
