"""What a report is made of. All text is plain: the page escapes it."""

from dataclasses import dataclass, field

import matplotlib.figure
import pandas as pd


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Caution:
    """An assumption or a warning, shown beside the result that depends on it."""

    text: str


@dataclass(frozen=True)
class Table:
    caption: str
    rows: pd.DataFrame


@dataclass(frozen=True)
class Figure:
    """A figure, saved as ``figures/<name>.png`` with its ``numbers`` in ``figures/<name>.csv``."""

    name: str
    caption: str
    figure: matplotlib.figure.Figure
    numbers: pd.DataFrame


Block = Paragraph | Caution | Table | Figure


@dataclass(frozen=True)
class Section:
    """A titled run of blocks. Its ``findings`` and ``warnings`` also open the report."""

    title: str
    blocks: list[Block]
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
