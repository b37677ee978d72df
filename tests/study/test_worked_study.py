"""The worked study's numbers and paragraph are those that its command gives."""

import html
import re
from pathlib import Path

import pandas as pd
import pytest

from tests.cohort.runs import command

PAGE = (Path(__file__).parents[2] / "docs/worked-study.md").read_text("utf-8")


@pytest.mark.usefixtures("blank_pictures")
def test_the_manual_quotes_the_page(data, tmp_path):
    for record in re.findall(r"`(patient\d+/\w+)`", PAGE):
        for file in (data / "ptbdb").glob(f"{record}.*"):
            (copy := tmp_path / "ptbdb" / file.parent.name / file.name).parent.mkdir(
                parents=True, exist_ok=True
            )
            copy.write_bytes(file.read_bytes())
    assert command("study", "spectrum", tmp_path / "ptbdb", "--out", tmp_path, "--workers", 1) == 0
    results = pd.read_excel(tmp_path / "tables.xlsx", "Results", dtype=str)
    for row in results.tail(2).to_numpy():
        assert f"| {' | '.join(row)} |" in PAGE
    methods = re.search('class="methods">(.*)', (tmp_path / "study.html").read_text("utf-8"))
    assert html.unescape(methods[1]) in PAGE.replace("\n> ", " ")
