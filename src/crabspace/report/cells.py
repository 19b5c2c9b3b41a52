"""Tables as a reader wants them: headings in words, and numbers to a sensible precision."""

import math
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

MISSING = "–"
_LABEL = re.compile(r"(^|[\s_])(years?|seed|id|haul|station|stat_area)($|[\s_])", re.IGNORECASE)
_ACRONYMS = {"abc", "aic", "cv", "f", "m", "mare", "mmb", "ofl", "re", "rmse", "sd", "se"}
_UNITS = {"t": "t", "g": "g", "mm": "mm", "km": "km", "km2": "km²", "nmi2": "nmi²"}


@dataclass(frozen=True)
class FormattedColumn:
    heading: str
    cells: list[str]
    numeric: bool


def with_index(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its index among the columns, unless the index only counts rows."""
    counts_rows = table.index.names == [None] and pd.api.types.is_integer_dtype(table.index)
    if counts_rows or table.empty or any(name in table.columns for name in table.index.names):
        return table
    return table.reset_index()


def format_table(table: pd.DataFrame) -> list[FormattedColumn]:
    return [_format_column(name, list(values)) for name, values in with_index(table).items()]


def _format_column(name: Any, values: list[Any]) -> FormattedColumn:
    name = " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)
    numbers = [float(value) for value in values if _is_number(value) and math.isfinite(value)]
    decimals = _shared_decimals(numbers)
    # Years and codes take no thousands separator. A column such as "catch per year" is told apart by its values.
    years = all(1900 <= number <= 2200 for number in numbers) and not _has_unit(name)
    label = all(number.is_integer() for number in numbers) and (bool(_LABEL.search(name)) or years)
    cells = [_format_cell(value, decimals, "" if label else ",") for value in values]
    return FormattedColumn(_heading(name), cells, numeric=bool(numbers))


def _has_unit(name: str) -> bool:
    return name.endswith(")") or name.rpartition("_")[2] in _UNITS


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _shared_decimals(numbers: list[float]) -> int:
    """Enough for three or four figures of the largest number, less any that are zero all down the column."""
    largest = max(map(abs, numbers), default=0.0)
    most = int(np.clip(3 - math.floor(math.log10(largest)), 0, 3 if largest >= 0.1 else 4)) if largest else 0
    return next((d for d in range(most) if all(round(number, d) == number for number in numbers)), most)


def _format_cell(value: Any, decimals: int, separator: str) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return MISSING
    if not _is_number(value):
        return str(value)
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    size = abs(value)
    # A small number in a column of large ones must not be rounded away.
    coarse = size < 10.0 ** ((1 if decimals < 3 else 0) - decimals) and round(value, decimals) != value
    if size >= 1e15 or (coarse and size < 1e-3):
        text = f"{size:.1e}"
    else:
        text = f"{size:#.2g}".rstrip(".") if coarse else f"{size:{separator}.{decimals}f}"
    return f"−{text}" if value < 0 else text


def _heading(name: str) -> str:
    """``mmb_t`` becomes "MMB (t)". A heading that is already in words is kept."""
    if not re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", name):
        return name
    words = [word.upper() if word in _ACRONYMS else word for word in name.split("_")]
    if len(words) > 1 and words[-1] in _UNITS and words[-2] != "per":
        words[-1] = f"({_UNITS[words[-1]]})"
    text = " ".join(words)
    return text[0].upper() + text[1:]
