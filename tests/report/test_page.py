import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pandas as pd
import pytest

from crabspace.figures.style import line_with_band, new_figure
from crabspace.report.blocks import Caution, Figure, Paragraph, Section, Table
from crabspace.report.cells import format_table
from crabspace.report.page import render

ODD = '<script>document.title="ran"</script> & "$\\x$" {{ 7 * 7 }}'


def page(text, synthetic=False):
    figure, axes = new_figure()
    line_with_band(axes, [2018, 2019, 2021], [1, 2, 3], label=text)
    axes.legend()
    rows = pd.DataFrame({text: [text], "year": [2019]})
    blocks = [Paragraph(text), Caution(text), Table(text, rows), Figure("a", text, figure, rows)]
    sections = [Section(text, blocks, ["A finding."], ["A warning."]), Section("Second", blocks, [text], [text])]
    return render(sections, title=text, synthetic=synthetic, seed=0, hashes={text: "ab12"}, warnings=["A warning."])


def test_the_answer_comes_first_and_items_are_numbered_through():
    html = page("Snow crab")
    order = ["<h1>", "A finding.", "A warning.", "Contents</h2>", "Table 1.", "Figure 1.", "Table 2.", "Figure 2."]
    places = [html.index(text) for text in [*order, "with seed 0", "ab12"]]
    assert places == sorted(places)
    assert html.count("A warning.") == 1
    assert "Synthetic data" not in html
    assert "<strong>Synthetic data." in page("Snow crab", synthetic=True)


def test_the_page_needs_nothing_outside_itself():
    html = page("Snow crab")
    for link in re.findall(r'(?:src|href)="([^"]*)"', html):
        assert link.startswith("data:image/png") or f'id="{link[1:]}"' in html
    assert "url(" not in html


def test_users_text_is_escaped():
    html = page(ODD)
    assert "<script" not in html
    assert f"<h1>{ODD}</h1>" in unescape(html)


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_a_browser_shows_the_figures_and_keeps_text_as_text(tmp_path):
    (tmp_path / "report.html").write_text(page(ODD, synthetic=True), encoding="utf-8")
    # The report runs no script, so a frame of a phone's width holds it and the outer page measures it.
    (tmp_path / "phone.html").write_text("""<iframe src="report.html" width="380" onload="
        const page = this.contentDocument, root = page.documentElement;
        document.title = [[...page.images].filter(image => image.naturalWidth > 1000).length, page.scripts.length,
            root.scrollWidth <= root.clientWidth, page.querySelector('h1').textContent].join('|')"></iframe>""")
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = ["chromium", *flags.split(), *root, f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run([*command, (tmp_path / "phone.html").as_uri()], capture_output=True, text=True, timeout=180)
    assert f"<title>2|0|true|{ODD}</title>" in unescape(shown.stdout)


@pytest.mark.parametrize(
    ("name", "values", "heading", "cells"),
    [
        ("year", [1999.0, np.nan], "Year", ["1999", "–"]),
        ("mmb_t", [123456.7, 2010.2], "MMB (t)", ["123,457", "2,010"]),
        ("catch_t", [2000, 2010], "Catch (t)", ["2,000", "2,010"]),
        ("size", [27.5, 130.0], "Size", ["27.5", "130.0"]),
        ("abundance_cv", [0.22149, -0.05, -0.0], "Abundance CV", ["0.221", "−0.050", "0.000"]),
        ("Value", [12000.0, 1.46, 3.2e-7, 0.0], "Value", ["12,000", "1.5", "3.2e-07", "0"]),
        ("max_gradient", [2e-5, np.inf], "Max gradient", ["2.0e-05", "∞"]),
        ("converged", [True, False], "Converged", ["yes", "no"]),
        ("NE", ["a", None, 3], "NE", ["a", "–", "3"]),
    ],
)
def test_columns_are_formatted_for_reading(name, values, heading, cells):
    (column,) = format_table(pd.DataFrame({name: values}))
    assert (column.heading, column.cells) == (heading, cells)


def test_an_index_that_means_something_is_shown():
    columns = format_table(pd.DataFrame({"area": ["NE"], "n": [1]}).set_index("area"))
    assert [column.cells for column in columns] == [["NE"], ["1"]]
