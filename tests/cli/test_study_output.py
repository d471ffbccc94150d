"""A study's tables on the terminal."""

import pandas as pd
import pytest

from mosaik_ev.cli import study_output


@pytest.mark.parametrize("width", [40, 80, 200])
def test_a_table_keeps_its_words_and_numbers_whole(monkeypatch, capsys, width):
    monkeypatch.setattr(study_output.console, "_width", width)
    figures = {f"figure_{n}": 12_345.25 + n for n in range(8)}
    row = {"case": "uncontrolled", "element": "the transformer at the substation"} | figures
    study_output._print_table(pd.DataFrame([row]), {key: key for key in row}, "runs")
    shown = capsys.readouterr().out
    words = {*row, "uncontrolled", *row["element"].split()}
    assert set(shown.split()) == words | {f"{value:,.2f}" for value in figures.values()}
    assert max(map(len, shown.splitlines())) <= width
