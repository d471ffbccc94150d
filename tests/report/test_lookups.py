"""What can be looked up in a run's report, without a browser."""

import numpy as np
import pytest

from mosaik_ev import report, world
from mosaik_ev.report.page import Lookup


def lookup(page, name):
    blocks = (block for section in page.sections for block in section.blocks)
    return next(block for block in blocks if isinstance(block, Lookup) and block.name == name)


def test_a_depot_shows_trips_waiting_the_plug_and_charging(depot):
    figure = next(c.figure for c in report.describe_run(depot).charts() if c.name == "depot")
    spans = {
        (bars["name"], figure["layout"]["yaxis"]["ticktext"][row], start[11:], length_ms / 3.6e6)
        for bars in figure["data"]
        for row, start, length_ms in zip(bars["y"], bars["base"], bars["x"], strict=True)
    }
    assert spans == {
        *(("Trip or away", "bus1", *span) for span in (("00:00", 0.5), ("03:00", 2), ("07:00", 1))),
        *(("Trip or away", "bus10", *span) for span in (("00:00", 1), ("04:00", 4))),
        ("Waiting for a point", "bus10", "01:00", 1),
        *(
            (state, *span)
            for state in ("At a point", "Charging")
            for span in (("bus1", "00:30", 1.5), ("bus10", "02:00", 1.5), ("bus1", "05:00", 0.5))
        ),
        *(("Parked", "bus1", *span) for span in (("02:00", 1), ("05:30", 1.5))),
        ("Parked", "bus10", "03:30", 0.5),
    }


def test_two_sessions_in_one_step_add_up_and_the_later_gives_the_charge(make_scenario):
    sessions = [
        {"vehicle": "a", "arrival": 0.5, "departure": 1, "soc_arrival": 0.2},
        {"vehicle": "a", "arrival": 0, "departure": 0.25},
    ]
    results = world.run(make_scenario(sessions=sessions), "uncontrolled")
    power, charge = lookup(report.describe_run(results), "vehicles").curves.lines
    assert power.values[0] == pytest.approx([5 + 2.5, np.nan, np.nan, np.nan], nan_ok=True)
    assert charge.values[0, 0] == pytest.approx(30)  # 10 kWh and 5 more, of 50


def test_a_vehicle_left_short_comes_first_and_its_row_leads_to_it(microgrid, hostile):
    page = report.describe_run(microgrid)
    vehicles = lookup(page, "vehicles").frame
    assert vehicles["vehicle"].tolist() == [hostile[1], hostile[0]]
    blocks = (block for section in page.sections for block in section.blocks)
    short = next(b for b in blocks if getattr(b, "title", "") == "Vehicles with unmet energy")
    assert [vehicles["vehicle"][link.row] for link in short.links] == short.frame[
        "vehicle"
    ].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "with_curves"), [(96, 10_000), (672, 1488)])
def test_ten_thousand_vehicles_keep_their_rows_in_under_15_mb(crowd, steps, with_curves):
    results = crowd(10_000, steps)
    page = report.describe_run(results)
    vehicles = lookup(page, "vehicles")
    assert len(report.page_html(page).encode()) < 15e6
    assert len(vehicles.frame) == len(vehicles.details.frame) == 10_000
    assert len(vehicles.curves.lines[0].values) == with_curves  # a million values at most
    longest_wait = results.customers.loc[results.customers["waiting_hours"].idxmax(), "vehicle"]
    assert vehicles.frame["vehicle"].iloc[0] == longest_wait
