"""The report's account of the checks that need more fits."""

from collections.abc import Mapping

import pandas as pd

from crabspace.assessment.diagnostics.jitter import Jitter
from crabspace.figures import diagnostics as figures
from crabspace.report.blocks import Block, Figure, Paragraph, Section


def jitter_section(results: Mapping[str, Jitter]) -> Section:
    optima = {name: result.optima for name, result in results.items()}
    text = " ".join(
        f"{r.at_best} of {r.starts} starts of the {name} model reached the best." for name, r in results.items()
    )
    blocks: list[Block] = [
        Paragraph(text),
        Figure(
            "jitter",
            "Where each start began and ended.",
            figures.jitter_figure(optima),
            pd.concat(optima, names=["model"]).reset_index("model"),
        ),
    ]
    return Section("Scattered starts", blocks)
