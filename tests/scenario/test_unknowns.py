"""What the inputs leave open is refused or reported as unknown, and is never guessed."""

import pandapower as pp
import pytest

from mosaik_ev import InputError, run
from mosaik_ev.scenario.loading import vary


def column(header, value):
    return f"time,{header}\n" + "".join(f"2025-01-06 0{h}:00,{value}\n" for h in range(4))


@pytest.mark.parametrize("header", ["power [mW]", "power_mW", "energy (mWh)"])
def test_milliwatts_are_not_read_as_megawatts(make_scenario, header):
    files = {"load.csv": column(header, 0.5)}
    with pytest.raises(InputError, match=r"mW.*`unit`"):
        make_scenario(load=[{"power_kw": {"file": "load.csv"}}], files=files)
    stated = make_scenario(load=[{"power_kw": {"file": "load.csv", "unit": "MW"}}], files=files)
    assert stated.loads.total_kw.tolist() == [500] * 4


def test_prices_in_two_currencies_need_an_exchange_rate(make_scenario):
    files = {"buy.csv": column("price [EUR/kWh]", 0.3), "sell.csv": column("price [SEK/kWh]", 1)}
    grid = {"import_price": {"file": "buy.csv"}, "export_price": {"file": "sell.csv"}}
    for _ in range(2):  # the second time, the files come from the cache
        with pytest.raises(InputError, match=r"is in EUR, but grid\.export_price is in SEK"):
            make_scenario(grid=grid, files=files)
    grid["export_price"] |= {"scale": 0.09}
    assert make_scenario(grid=grid, files=files).prices.export_price[0] == pytest.approx(0.09)


@pytest.mark.parametrize(("kind", "is_known"), [("CHP", False), (None, False), ("WP", True)])
def test_a_networks_own_generator_has_unknown_emissions_unless_it_is_renewable(
    make_scenario, tmp_path, kind, is_known
):
    net = pp.create_empty_network()
    first, second = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, first)
    pp.create_line(net, first, second, 0.001, "NAYY 4x150 SE")
    pp.create_load(net, second, 0.010)
    pp.create_sgen(net, second, 0.004, type=kind)
    pp.to_json(net, tmp_path / "net.json")
    grid = {"network": str(tmp_path / "net.json"), "emission_kg_per_kwh": 0.5}
    scenario = make_scenario(grid=grid)
    summary = run(scenario, recheck=False).summary
    imported_kg = pytest.approx(6 * 4 * 0.5, rel=1e-3)
    assert summary["emissions_grid_kg"] == imported_kg
    assert summary["emissions_kg"] == (imported_kg if is_known else None)
    if not is_known:
        with pytest.raises(InputError, match="emissions of sgen 0 are unknown"):
            vary(scenario, {"dispatch.objective": "emissions"})
