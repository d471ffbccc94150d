import pytest

from mosaik_ev.scenario.loading import load_scenario

CAR_PARK = """
format = 1
name = "car park"

[time]
start = "2025-01-06 00:00"
timezone = "Europe/Berlin"
step_minutes = 60
hours = 4

[grid]
max_import_kw = 40
import_price = { file = "prices.csv", column = "price" }

[[fleet]]
capacity_kwh = 40
max_charge_kw = 10
soc_arrival = { min = 0.4, max = 0.7 }
soc_target = 0.8

[fleet.generate]
vehicles = 5
pattern = "visits"
arrival_hour = { min = 0, max = 1.5 }
departure_hour = 4

[dispatch]
strategy = "uncontrolled"
"""


@pytest.fixture
def car_park_folder(tmp_path):
    """Five random vehicles behind a 40 kW connection, with prices in a file."""
    folder = tmp_path / "car_park"
    folder.mkdir()
    (folder / "scenario.toml").write_text(CAR_PARK)
    rows = [f"2025-01-06 0{hour}:00,{price}" for hour, price in enumerate([0.3, 0.1, 0.2, 0.4])]
    (folder / "prices.csv").write_text("\n".join(["time,price", *rows]))
    return folder


@pytest.fixture
def car_park(car_park_folder):
    return load_scenario(car_park_folder)
