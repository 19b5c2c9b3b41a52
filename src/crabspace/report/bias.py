"""The bias study in the report: the answer, and the evidence for it."""

from collections.abc import Iterator

import pandas as pd

from crabspace.figures.bias import QUANTITIES, error_bands, error_summary, scenario_label
from crabspace.report.blocks import Block, Caution, Figure, Paragraph, Section, Table
from crabspace.settings import Settings
from crabspace.simulation.bias.settings import SELF_TEST, WITH_PRIOR, WITHOUT_PRIOR, BiasSettings
from crabspace.simulation.bias.summary import YEARLY, Bias

MATERIAL = 0.1
"""A median error in biomass beyond this is called a bias: it is about the size of the usual buffer below the OFL."""
SELF_TEST_LIMIT = 0.05
ENOUGH_CONVERGED = 0.95
FEW_REPLICATES = 20


def answer_section(bias: Bias, real_gap: float | None, assumptions: list[str]) -> Section:
    """``real_gap`` is the aggregated fit's biomass over the spatial fit's, less one; None for a model with no areas.

    ``assumptions`` are those of the truth that bear on space.
    """
    spatial = real_gap is not None
    shown = [quantity for quantity in YEARLY if quantity in set(bias.table["quantity"])]
    caption = (
        "Error of the estimates in each scenario. The dot is the median, and the bar holds 90% of all years and "
        "replicates. The self-test has no spatial structure to miss, so it shows the error of the method itself."
    )
    blocks: list[Block] = [
        Paragraph(
            "The fit with areas was taken as the truth. Data were drawn from it many times and summed over areas, and "
            "the aggregated model was fitted to each set. Its errors show what ignoring space costs."
            if spatial
            else "The fit was taken as the truth. Data were drawn from it many times, and the model was fitted to each "
            "set. This model has no areas, so the errors are those of the method, not of ignoring space."
        ),
        Figure("bias_summary", caption, error_summary(bias.table, shown), bias.table),
        *(Caution(f"The truth rests on an assumption. {text}") for text in assumptions),
    ]
    title = "Does ignoring space bias the assessment?" if spatial else "Is the assessment biased?"
    findings = list(_findings(bias, spatial))
    if real_gap is not None and abs(real_gap) > MATERIAL:
        findings[0] += (
            f" On the study's own data, the aggregated fit's biomass is {abs(real_gap):.0%} "
            f"{'above' if real_gap > 0 else 'below'} the spatial fit's in the median year. Any of that gap that the "
            "simulation does not reproduce comes from chance, or from data that neither model describes."
        )
    return Section(title, blocks, findings, list(_warnings(bias)))


def _row(bias: Bias, scenario: str, quantity: str = "mmb") -> pd.Series | None:
    rows = bias.table[(bias.table["scenario"] == scenario) & (bias.table["quantity"] == quantity)].dropna(
        subset="median_re"
    )
    return rows.iloc[0] if len(rows) else None


def _direction(error: float) -> str:
    return (
        "within 0.5% of the truth" if abs(error) < 0.005 else f"{abs(error):.0%} too {'high' if error > 0 else 'low'}"
    )


def _described(row: pd.Series) -> str:
    return (
        f"{_direction(row['median_re'])} at the median (90% of errors lie from {row['p05']:+.0%} to {row['p95']:+.0%})"
    )


def _verdict(row: pd.Series, control: pd.Series | None) -> str:
    own = row["median_re"] - (0.0 if control is None else control["median_re"])
    noise = 2 * (row["median_re_mc_se"] ** 2 + (0.0 if control is None else control["median_re_mc_se"] ** 2)) ** 0.5
    if not abs(abs(own) - MATERIAL) > noise:
        return "Ignoring space may bias the assessment, but more replicates are needed to be sure"
    if abs(own) > MATERIAL:
        return "Ignoring space biases the assessment"
    return f"Ignoring space shifts the assessment's biomass by less than {MATERIAL:.0%}"


def _findings(bias: Bias, spatial: bool) -> Iterator[str]:
    control, with_prior, without = (_row(bias, name) for name in (SELF_TEST, WITH_PRIOR, WITHOUT_PRIOR))
    main = with_prior if WITH_PRIOR in bias.scenarios else without
    if spatial and main is not None:
        # Without the prior in either, or with it in both, the self-test is the like-for-like control.
        against = "" if control is None else f" With no space to ignore, it is {_direction(control['median_re'])}."
        yield f"{_verdict(main, control)}: the aggregated model's mature male biomass is {_described(main)}.{against}"
    elif spatial:
        yield "Whether ignoring space biases the assessment is not known: none of the replicates converged."
    elif control is not None:
        yield f"Fitted to data drawn from itself, the model gives a mature male biomass {_described(control)}."
    if without is not None and (WITH_PRIOR in bias.scenarios or not spatial):
        yield f"Without the side-by-side prior on survey selectivity, biomass is {_described(without)}."
    if spatial and main is not None:
        others = {"recruitment": "recruitment", "exploitation_rate": "the exploitation rate", "ofl": "the OFL"}
        rows = {words: _row(bias, main["scenario"], quantity) for quantity, words in others.items()}
        errors = [f"{words} is {_direction(row['median_re'])}" for words, row in rows.items() if row is not None]
        yield f"In the aggregated model, at the median, {'; '.join(errors)}."
    declared = [row for name in bias.scenarios if name not in _standard(bias) and (row := _row(bias, name)) is not None]
    failing = sorted((row for row in declared if abs(row["median_re"]) > MATERIAL), key=lambda r: -abs(r["median_re"]))
    if failing:
        worst = "; ".join(f"'{scenario_label(row['scenario'])}' ({row['median_re']:+.0%})" for row in failing[:3])
        yield f"In {len(failing)} of {len(declared)} further scenarios, biomass is off by over {MATERIAL:.0%}: {worst}."
    elif declared:
        yield f"In the further scenarios, the median error in biomass stays within {MATERIAL:.0%}."


def _standard(bias: Bias) -> list[str]:
    return [name for name in (SELF_TEST, WITH_PRIOR, WITHOUT_PRIOR) if name in bias.scenarios]


def _warnings(bias: Bias) -> Iterator[str]:
    counts = bias.table.drop_duplicates("scenario")
    for row in counts[counts["converged"] < ENOUGH_CONVERGED * counts["replicates"]].itertuples():
        yield (
            f"Only {row.converged} of {row.replicates} replicates converged in '{scenario_label(row.scenario)}'. Its "
            "figures leave out the rest, so they may flatter the model. bias_replicates.csv gives the causes."
        )
    if (control := _row(bias, SELF_TEST)) is not None and abs(control["median_re"]) > SELF_TEST_LIMIT:
        yield f"In the self-test, biomass is {_direction(control['median_re'])}, which is not due to space."
    if (replicates := counts["replicates"].max()) < FEW_REPLICATES:
        yield f"The bias study has only {replicates} replicates a scenario, so its figures are rough. Run 100 or more."


def evidence_section(bias: Bias, settings: BiasSettings) -> Section:
    standard, quantities = _standard(bias), [name for name in YEARLY if name in set(bias.by_year["quantity"])]
    declared = [name for name in bias.scenarios if name not in standard]
    bands = "The line is the median, and the bands hold 50% and 90% of the replicates."
    blocks: list[Block] = [
        Paragraph(
            f"Each scenario has {settings.replicates} data sets, with a CV of {settings.survey_cv:g} on each survey "
            f"index and {settings.catch_cv:g} on each catch, and {settings.sample_size} crab in each size composition, "
            "unless the table says otherwise. Priors are centred on a new draw around the truth in each replicate. No "
            "fit starts from the truth. Scenarios share their random numbers, so they differ only by design."
        ),
        Table("The scenarios, and how many of their fits converged.", _scenario_table(bias)),
    ]
    if quantities:
        figure = error_bands(bias.by_year, quantities, standard)
        numbers = bias.by_year[bias.by_year["scenario"].isin(standard)]
        blocks.append(Figure("bias_by_year", f"Relative error by year. {bands}", figure, numbers))
    if quantities and declared:
        numbers = bias.by_year[bias.by_year["scenario"].isin(declared) & (bias.by_year["quantity"] == "mmb")]
        caption = f"Relative error of mature male biomass in the further scenarios. {bands}"
        blocks.append(Figure("bias_by_year_further", caption, error_bands(numbers, ["mmb"], declared), numbers))
    if advice := [name for name in ("last_mmb", "fmsy", "bmsy", "ofl") if name in set(bias.table["quantity"])]:
        caption = (
            "Error of the advice for the last year: the median, and 90% of replicates. A fully selected F means "
            "different things in models whose selectivities or areas differ, so judge them by biomass and the OFL."
        )
        numbers = bias.table[bias.table["quantity"].isin(advice)]
        blocks.append(Figure("bias_advice", caption, error_summary(bias.table, advice), numbers))
    caption = (
        "Relative errors in per cent, ± their Monte Carlo standard error. MARE is the median absolute relative error, "
        "and rank 1 is the smallest. Coverage is how often the 95% interval holds the truth. See also bias.csv."
    )
    blocks.append(Table(caption, _error_table(bias)))
    if len(bias.status):
        blocks.append(Table("Calls of 'overfished' for the last year, in per cent of replicates.", _status_table(bias)))
    return Section("Bias study", blocks)


def _changes(settings: Settings, plain: str) -> str:
    changed = settings.model_dump(exclude_defaults=True)
    words = [f"{key.replace('_', ' ')}: {_value(value)}" for key, value in changed.items()]
    return "; ".join(words) or plain


def _value(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_value(inner)}" for key, inner in value.items())
    if isinstance(value, bool | tuple):
        return "as listed in the study" if isinstance(value, tuple) else "yes" if value else "no"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _scenario_table(bias: Bias) -> pd.DataFrame:
    counts = bias.table.drop_duplicates("scenario").set_index("scenario")
    return pd.DataFrame(
        {
            "Scenario": scenario_label(name),
            "Truth": _changes(scenario.truth, "the study's fit"),
            "Estimator": _changes(scenario.estimator, "the aggregated model"),
            "Converged": f"{counts.loc[name, 'converged']} of {counts.loc[name, 'replicates']}",
        }
        for name, scenario in bias.scenarios.items()
    )


def _per_cent(rows: pd.DataFrame, column: str) -> list[str]:
    pairs = zip(100 * rows[column], 100 * rows[f"{column}_mc_se"], strict=True)
    return ["–" if pd.isna(value) else f"{value:.1f}" + ("" if pd.isna(se) else f" ± {se:.1f}") for value, se in pairs]


def _error_table(bias: Bias) -> pd.DataFrame:
    quantity = bias.table["quantity"]
    rows = bias.table[quantity.isin(["ofl", "movement"]) | quantity.str.startswith("mmb")]
    rows = rows.sort_values(["quantity", "mare_rank"], kind="stable")
    names = [QUANTITIES.get(name, name.replace("mmb", "Biomass", 1)) for name in rows["quantity"]]
    figures = {"Median": "median_re", "5%": "p05", "95%": "p95", "MARE": "mare", "Coverage": "coverage"}
    return pd.DataFrame(
        {
            "Quantity": names,
            "Rank": rows["mare_rank"].to_numpy(),
            "Scenario": list(map(scenario_label, rows["scenario"])),
        }
        | {heading: _per_cent(rows, column) for heading, column in figures.items()}
    )


def _status_table(bias: Bias) -> pd.DataFrame:
    status = bias.status
    return pd.DataFrame(
        {
            "Scenario": status["scenario"].map(scenario_label),
            "Truly overfished": 100 * status["overfished"],
            "Called so wrongly": 100 * status["false_alarm"],
            "Missed": 100 * status["missed"],
            "All wrong calls": _per_cent(status, "wrong"),
        }
    )
