"""pandas objects, read as the tables that they stand for."""

import pandas as pd
import pytest

from mosaik_ev import InputError, load_scenario
from mosaik_ev.io import read_table
from mosaik_ev.io.durations import read_hours
from mosaik_ev.io.notes import Notes
from mosaik_ev.io.objects import table_file
from mosaik_ev.io.problems import Problems


def test_a_timedelta_keeps_its_length_whatever_its_header_says():
    frame = pd.DataFrame({"car": ["a", "b"], "duration (s)": pd.to_timedelta(["90min", "2d"])})
    table = read_table(table_file(frame, "sessions"), Notes())
    assert list(read_hours(table, "duration (s)", Problems(table))) == pytest.approx([1.5, 48])


@pytest.mark.parametrize("name", ["price (EUR/MWh)", "ct/kWh"])
def test_a_series_without_times_is_refused_if_its_name_has_another_unit(name):
    with pytest.raises(InputError, match="time index"):
        load_scenario("village", {"grid.import_price": pd.Series([30.0] * 96, name=name)})
