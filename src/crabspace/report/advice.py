"""The report's section on catch advice."""

import math

import pandas as pd

from crabspace.advice.catch_advice import Advice
from crabspace.advice.review import Review
from crabspace.advice.rules import MSST
from crabspace.advice.settings import AdviceSettings
from crabspace.figures import advice as figures
from crabspace.report.blocks import Block, Caution, Figure, Paragraph, Section, Table

TITLE = "Catch advice"
_LIMITS = {
    "model": "model",
    "basis": "basis",
    "mmb_t": "biomass (t)",
    "bmsy_t": "BMSY (t)",
    "fmsy": "FMSY",
    "f_ofl": "F_OFL",
    "ofl_t": "OFL (t)",
    "ofl_se_t": "its SE (t)",
    "abc_t": "ABC (t)",
    "overfished": "overfished",
}


def currency_name(settings: AdviceSettings) -> str:
    size = "" if settings.currency_size is None else f" of {settings.currency_size:g} mm and over"
    return f"{'males' if settings.currency == 'above_size' else 'mature males'}{size}"


def advice_section(reviews: dict[str, Review], table: pd.DataFrame, by_area: pd.DataFrame, survey_note: str) -> Section:
    """``table`` is that of advice.csv, and ``survey_note`` says what the survey-only rule used."""
    main, doubts = next(iter(reviews.values())), _doubts(reviews)
    finding = _finding(main)
    caption = (
        f"Advice for {main.advice.year}. Biomass is projected to mating after fishing at F_OFL. The OFL counts all "
        f"fleets' landings and dead discards, and the ABC is {main.settings.buffer:.0%} less. {survey_note}"
    )
    blocks: list[Block] = [Paragraph(finding), *map(Caution, doubts), Paragraph(_basis(main))]
    blocks.append(Table(caption, table[list(_LIMITS)].rename(columns=_LIMITS)))
    if main.settings.tier == 4:
        blocks += [Caution(f"For comparison only: {text}") for text in main.alternatives["Tier 3"].warnings]
    blocks += [*_areas(main, by_area), *_state(main.advice), *_figures(reviews)]
    return Section(TITLE, blocks, [finding], doubts)


def _finding(review: Review) -> str:
    advice, se_t = review.advice, float(review.summary["ofl_se_t"])
    error = f" (SE {se_t:,.0f} t)" if math.isfinite(se_t) else ""
    status = "overfished" if advice.overfished else "not overfished"
    closed = ", and the directed fishery is closed" if advice.f_ofl == 0 else ""
    doubt = " See the warnings before using it." if advice.warnings or not review.summary["converged"] else ""
    return (
        f"By Tier {advice.tier}, the {review.fit.model.name} model gives an OFL for {advice.year} of "
        f"{advice.ofl_t:,.0f} t{error} and an ABC of {advice.abc_t:,.0f} t. The biomass of "
        f"{currency_name(advice.settings)} is {advice.status.ratio:.0%} of BMSY: {status}{closed}.{doubt}"
    )


def _doubts(reviews: dict[str, Review]) -> list[str]:
    doubts = []
    for name, review in reviews.items():
        if not review.fit.diagnostics.converged:
            doubts.append(f"The {name} model has not converged, so its catch advice must not be used.")
        doubts += [f"In the {name} model: {text}" if len(reviews) > 1 else text for text in review.advice.warnings]
    return doubts


def _basis(review: Review) -> str:
    settings, advice, model = review.settings, review.advice, review.fit.model
    past = model.axes.years[0], advice.year - 1
    mean, biology = ("{}-{}".format(*(span or past)) for span in (settings.bmsy_years, settings.biology_years))
    if settings.tier == 3:
        proxies = f"F{settings.spr:.0%} and B{settings.spr:.0%}, at the mean recruitment of {mean}"
    else:
        proxies = f"{settings.gamma:g} × M, and the mean biomass of {mean}"
    fished = model.objective.population.fleets[advice.conditions.fleet].open[advice.year - past[0]].any()
    return (
        f"Biomass is that of {currency_name(settings)}. FMSY and BMSY are {proxies}. Biology is typical of {biology}. "
        f"Gear and bycatch are as in the last {settings.recent_years} seasons. "
        + (f"The catch that was really taken in {advice.year} is set aside. " if fished else "")
        + "Standard errors come from the fit's parameters alone, and not from the choice of model."
    )


def _areas(review: Review, by_area: pd.DataFrame) -> list[Block]:
    if len(by_area) == 1:
        return []
    effort = review.settings.effort
    split = (
        "as the study states"
        if isinstance(effort, dict)
        else {"equal": "equal", "recent": "as in recent seasons"}[effort]
    )
    text = (
        f"The spatial advice holds only if F by area is {split}. The stock's F is the mean over areas, weighted by the "
        "biomass open to the gear."
    )
    caption = "The OFL by area. The exploitation rate is the landed share of the males large enough to keep."
    if "rounded" in by_area:
        caption += " All are rounded to one figure, since the split of effort draws on a confidential catch."
    return [Caution(text), Table(caption, by_area.drop(columns="rounded", errors="ignore"))]


def _state(advice: Advice) -> list[Block]:
    if (state := advice.state) is None or advice.settings.state is None:
        return []
    landed_abc_t = advice.retained_ofl_t * (1 - advice.settings.buffer)
    text = (
        f"The State's rule sees {state.biomass_t:,.0f} t of mature crab against a base of {state.reference_t:,.0f} "
        f"t, for a harvest rate of {state.harvest_rate:.1%} and a TAC of {state.tac_t:,.0f} t. The ABC allows landings "
        f"of {landed_abc_t:,.0f} t, so the {'TAC' if state.tac_t < landed_abc_t else 'ABC'} is the tighter limit."
    )
    blocks: list[Block] = [Paragraph(text)]
    if advice.settings.state.biomass == "males":
        blocks.append(Caution("This is a male-only form of the State's rule. The real one follows both sexes."))
    if advice.conditions.shape[3] == 1:
        blocks.append(
            Caution("With no shell condition, all large males count as new-shell, which loosens the 58% cap.")
        )
    return blocks


def _figures(reviews: dict[str, Review]) -> list[Block]:
    status = pd.concat([review.status.assign(model=name) for name, review in reviews.items()], ignore_index=True)
    errors = status["model"].map({name: review.summary["mmb_over_bmsy_se"] for name, review in reviews.items()})
    status["ratio_se"] = errors.where(status["year"] == status["year"].max())
    curves = pd.concat([review.per_recruit.assign(model=name) for name, review in reviews.items()], ignore_index=True)
    fmsy, spr = (
        {name: review.advice.fmsy for name, review in reviews.items()},
        next(iter(reviews.values())).settings.spr,
    )
    return [
        Figure(
            "stock_status",
            "Stock status against today's BMSY. The last year is projected at F_OFL, with its 95% interval.",
            figures.plot_status(status, MSST),
            status,
        ),
        Figure(
            "per_recruit",
            f"The stock at equilibrium under mean recruitment. Dashed lines mark FMSY, and the dotted line {spr:.0%}.",
            figures.plot_per_recruit(curves, fmsy, spr),
            curves,
        ),
    ]
