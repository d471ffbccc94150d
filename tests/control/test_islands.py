"""Who supports an island, what it sheds, and whether pandapower agrees."""

import copy

import numpy as np
import pandapower as pp
import pandapower.topology
import pytest

from mosaik_ev import run

IDEAL = {"charge_efficiency": 1, "discharge_efficiency": 1, "soc_min": 0}
FIGURES = [
    "cost_total",
    "lost_load_kwh",
    "lost_critical_kwh",
    "ev_energy_kwh",
    "losses_kwh",
    "vm_min_pu",
    "curtailed_kwh",
]


def outage(start=1, hours=1, **more):
    return [{"start": f"2025-01-06 {start:02}:00", "hours": hours, **more}]


def store(kwh, kw, **more):
    sizes = {"capacity_kwh": 1000, "max_charge_kw": kw, "max_discharge_kw": kw}
    return IDEAL | sizes | {"soc_initial": kwh / 1000, "threshold_kw": 1e6} | more


@pytest.mark.parametrize(
    ("load_kw", "expected"),
    [
        (5, [15, 0, 0, 0, 0, 0]),
        (20, [20, 10, 0, 0, 0, 0]),
        (43, [20, 30, 3, 0, 0, 0]),
        (54, [20, 30, 5, 9, 0, 0]),
        # 60 kW are left for 50 critical, 50 ordinary and the 5 of the vehicle that will not wait.
        (100, [20, 30, 5, 10, 50 * 45 / 55, 0]),
        (200, [20, 30, 5, 10, 140, 40]),
    ],
)
def test_support_is_given_in_order(make_scenario, load_kw, expected):
    scenario = make_scenario(
        load=[{"power_kw": load_kw, "critical_share": 0.5}],
        generator=[{"max_kw": 20, "cost_per_kwh": 1}],
        storage=[store(500, 30)],
        sessions=[
            {"soc_arrival": 0.6, "soc_target": 1, "max_discharge_kw": 10},
            {"soc_arrival": 0.1, "soc_target": 0.5},
        ],
        fleet={
            "island_delay_soc": 0.5,
            "island_delay_payment_per_kwh": 2,
            "island_discharge_payment_per_kwh": 3,
        },
        outage=outage(0),
    )
    results = run(scenario, "even")
    columns = [
        "support_generator_kw",
        "support_storage_kw",
        "support_ev_delay_kw",
        "support_ev_discharge_kw",
        "lost_load_kw",
        "lost_critical_kw",
    ]
    assert list(results.steps.loc[0, columns]) == pytest.approx(expected, abs=1e-6)
    assert results.summary["cost_island_payments"] == pytest.approx(
        2 * expected[2] + 3 * expected[3]
    )


def test_uncontrolled_vehicles_are_shed_with_the_ordinary_load(make_scenario):
    scenario = make_scenario(
        load=[{"power_kw": 30}],
        storage=[store(500, 20)],
        sessions=[{"max_discharge_kw": 10}],
        outage=outage(0),
    )
    first = run(scenario, "uncontrolled").steps.loc[0]
    assert (first.lost_load_kw, first.ev_kw) == pytest.approx((15, 5))


def test_an_island_without_a_forming_unit_is_de_energised_despite_pv_and_vehicles(make_scenario):
    def lost_kwh(forms_grid):
        scenario = make_scenario(
            load=[{"power_kw": 12}],
            renewable=[{"power_kw": 5}],
            sessions=[{"max_discharge_kw": 10, "soc_target": 0.5}],
            fleet={"forms_grid": forms_grid},
            outage=outage(),
        )
        return run(scenario, "even").summary["lost_load_kwh"]

    assert (lost_kwh(False), lost_kwh(True)) == pytest.approx((12, 0))


def test_a_replayed_schedule_is_paid_for_its_delay_as_the_run_was(make_scenario, tmp_path):
    scenario = make_scenario(
        load=[{"power_kw": 28}],
        storage=[store(500, 30)],
        sessions=[{"soc_arrival": 0.6, "soc_target": 1}],
        fleet={"island_delay_soc": 0.5, "island_delay_payment_per_kwh": 2},
        outage=outage(0),
    )
    first = run(scenario, "even", out=tmp_path / "out", report=False)
    for results in (first, run(scenario, schedule=tmp_path / "out")):  # it asks for 5 and gets 2
        assert results.summary["cost_island_payments"] == pytest.approx(3 * 2)
        assert results.summary["support_ev_delay_kwh"] == pytest.approx(3)


def simulated(make_scenario, tmp_path, rows, **tables):
    lines = [f"2025-01-06 00:00,{vehicle},{power_kw}" for vehicle, power_kw in rows.items()]
    (tmp_path / "given.csv").write_text("\n".join(["time,vehicle,power_kw", *lines]))
    scenario = make_scenario(load=[{"power_kw": 3}], outage=outage(0), **tables)
    return run(scenario, schedule=tmp_path / "given.csv").steps.loc[0]


@pytest.mark.parametrize("power_kw", [-2, 7])
def test_in_an_island_a_schedule_can_throttle_only_an_on_off_charger_that_can_form_its_grid(
    make_scenario, tmp_path, power_kw
):
    tables = {"sessions": [{"max_discharge_kw": 10}], "storage": [store(500, 30)]}
    fleet = {"charger": "on_off", "forms_grid": True}
    first = simulated(make_scenario, tmp_path, {"v0": power_kw}, fleet=fleet, **tables)
    assert (first.ev_kw, first.storage_kw) == pytest.approx((power_kw, -3 - power_kw))
    first = simulated(
        make_scenario, tmp_path, {"v0": power_kw}, fleet={"charger": "on_off"}, **tables
    )
    assert first.ev_kw == pytest.approx(np.sign(power_kw) * 10)


def test_a_scheduled_fleet_holds_an_island_while_its_forming_vehicle_rests(make_scenario, tmp_path):
    tables = {"sessions": [{"max_discharge_kw": 10}, {}], "fleet": {"forms_grid": True}}
    first = simulated(make_scenario, tmp_path, {"v1": 4}, renewable=[{"power_kw": 7}], **tables)
    assert (first.ev_kw, first.lost_load_kw) == pytest.approx((4, 0))


def test_surplus_is_stored_and_then_curtailed(make_scenario):
    scenario = make_scenario(
        load=[{"power_kw": 10}],
        renewable=[{"power_kw": 50}],
        storage=[store(0, 25)],
        outage=outage(0),
    )
    first = run(scenario).steps.loc[0]
    assert (first.storage_kw, first.curtailed_kw, first.lost_load_kw) == pytest.approx((25, 15, 0))


def test_a_generator_whose_least_output_has_nowhere_to_go_stays_off(make_scenario):
    def first_step(**more):
        unit = {"min_kw": 30, "max_kw": 100, "cost_per_kwh": 1}
        scenario = make_scenario(
            load=[{"power_kw": 10}], generator=[unit], outage=outage(0), **more
        )
        return run(scenario, "uncontrolled").steps.loc[0, ["generator_kw", "lost_load_kw"]]

    assert list(first_step()) == [0, 10]
    assert list(first_step(storage=[store(0, 25)])) == pytest.approx([30, 0])


def test_a_forming_unit_s_rating_bounds_its_apparent_power(make_scenario):
    scenario = make_scenario(
        load=[{"power_kw": 80, "power_factor": 0.8}],
        storage=[store(500, 100, rated_kva=50)],
        outage=outage(0),
    )
    summary = run(scenario, "uncontrolled").summary
    assert summary["lost_load_kwh"] == pytest.approx(80 - 50 * 0.8, abs=1e-3)
    assert summary["failures"] == ["lost_load"]


def test_an_unplanned_outage_holds_nothing_back_but_an_announced_outage_does(make_scenario):
    def lost_critical_kw(**more):
        scenario = make_scenario(
            load=[{"power_kw": 40, "critical_share": 0.5}],
            storage=[store(40, 100)],
            outage=outage(0, 2, **more),
        )
        return list(run(scenario).steps.lost_critical_kw)

    assert lost_critical_kw() == pytest.approx([0, 20, 0, 0])
    assert lost_critical_kw(announced=True) == pytest.approx([0, 0, 0, 0], abs=1e-6)


def test_ride_through_energy_lasts_for_critical_load(make_scenario):
    scenario = make_scenario(
        time={"hours": 6},
        grid={"import_price": [0.5, 0.1, 0.1, 0.1, 0.1, 0.1]},
        load=[{"power_kw": 40, "critical_share": 0.5}],
        storage=[store(60, 100)],
        outage=outage(1, 3),
        dispatch={"ride_through_hours": 3},
    )
    summary = run(scenario).summary
    assert (summary["lost_critical_kwh"], summary["lost_load_kwh"]) == pytest.approx(
        (0, 60), abs=1e-5
    )


@pytest.mark.parametrize("strategy", ["even", "cheapest", "optimal", "rolling"])
def test_drivers_reach_their_targets_after_reconnection(make_scenario, strategy):
    scenario = make_scenario(
        grid={"import_price": [0.3, 0.1, 0.2, 0.4]}, sessions=[{}], outage=outage()
    )
    results = run(scenario, strategy)
    assert (results.steps.ev_kw[1], results.summary["ev_unmet_kwh"]) == pytest.approx((0, 0))


def test_a_planned_vehicle_takes_spare_generation_but_no_stored_energy_until_it_must(make_scenario):
    scenario = make_scenario(
        load=[{"power_kw": 18}],
        generator=[{"max_kw": 20, "cost_per_kwh": 1}],
        storage=[store(500, 30)],
        sessions=[{}],
        outage=outage(0, 4),
    )
    assert list(run(scenario).steps.ev_kw) == pytest.approx([2, 2, 2, 9])


def test_off_grid_rules_commit_generators_and_lose_nothing(make_scenario):
    scenario = make_scenario(
        grid={"max_import_kw": 0, "max_export_kw": 0},
        load=[{"power_kw": [40, 40, 90, 40]}],
        generator=[
            {"max_kw": 60, "cost_per_kwh": 0.2},
            {"max_kw": 60, "cost_per_kwh": 0.5, "cost_per_hour": 1},
        ],
        sessions=[{}],
    )
    summary = run(scenario, "uncontrolled").summary
    assert summary["lost_load_kwh"] == 0
    assert summary["cost_total"] == pytest.approx(0.2 * (50 + 45 + 60 + 40) + 0.5 * 30 + 1)


def random_feeder(make_scenario, tmp_path, seed, **more):
    """A weak radial network, in which voltages and lines often limit an island."""
    random = np.random.default_rng(seed)
    net, count = pp.create_empty_network(), 9
    pp.create_buses(net, count, 0.4)
    pp.create_ext_grid(net, 0)
    for bus in range(1, count):
        parent, km = int(random.integers(max(bus - 3, 0), bus)), random.uniform(0.05, 0.25)
        pp.create_line_from_parameters(
            net, parent, bus, km, 0.3, 0.08, 200, random.uniform(0.08, 0.3)
        )
        pp.create_load(net, bus, p_mw=random.uniform(0.002, 0.015), q_mvar=random.uniform(0, 0.004))
    pp.to_json(net, tmp_path / "net.json")

    def bus():
        return int(random.integers(1, count))

    lines = random.choice(count - 1, random.integers(0, 3), replace=False).tolist()
    tables = {
        "grid": {
            "network": str(tmp_path / "net.json"),
            "vm_min_pu": 0.95,
            "vm_max_pu": 1.04,
            "critical_share": 0.3,
            "import_price": random.uniform(0.1, 0.5, 4).tolist(),
        },
        "storage": [
            {
                "bus": bus(),
                "capacity_kwh": 120,
                "max_charge_kw": 30,
                "max_discharge_kw": random.uniform(10, 80),
                "soc_initial": 0.8,
            }
            for _ in range(2)
        ],
        "generator": [
            {"bus": bus(), "min_kw": 3, "max_kw": random.uniform(5, 40), "cost_per_kwh": 0.6}
        ],
        "renewable": [{"bus": bus(), "power_kw": random.uniform(0, 60, 4).tolist()}],
        "sessions": [{"bus": bus(), "max_discharge_kw": 10} for _ in range(3)],
        "outage": outage(1, 2, lines=lines),
    }
    return make_scenario(**tables | more), net, lines


def island_by_pandapower(net, lines, results, step, sessions_bus):
    """Yield each live island's voltages and slack power, from the written tables alone."""
    time = results.steps.time[step]
    net = copy.deepcopy(net)
    net.line.loc[lines, "in_service"] = False
    lost = results.lost_load[results.lost_load.time == time].set_index("bus").lost_load_kw
    share = 1 - lost.reindex(net.load.bus, fill_value=0).to_numpy() / (1e3 * net.load.p_mw)
    net.load[["p_mw", "q_mvar"]] = net.load[["p_mw", "q_mvar"]].mul(share, axis=0)
    devices = results.devices[results.devices.time == time].merge(results.units[["device", "bus"]])
    for row in devices.itertuples():
        pp.create_load(net, row.bus, row.power_kw / 1e3 * (1 if row.kind == "storage" else -1))
    for row in results.schedule[results.schedule.time == time].itertuples():
        pp.create_load(net, sessions_bus[row.session - 1], row.power_kw / 1e3)
    for forming_unit in devices[devices.forming.astype(bool)].itertuples():
        net.ext_grid.bus = forming_unit.bus
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        yield (
            net.res_bus.vm_pu.dropna(),
            1e3 * net.res_ext_grid.p_mw[0],
            net.res_line.loading_percent.max(),
        )


@pytest.mark.parametrize(
    "seed",
    [0, 1, 3, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in (2, 4, 5, 6, 7))],
)
def test_each_island_balances_and_matches_its_own_pandapower_run(make_scenario, tmp_path, seed):
    scenario, net, lines = random_feeder(make_scenario, tmp_path, seed)
    results = run(scenario, ["uncontrolled", "even"][seed % 2], recheck=False)
    checked = 0
    for step in (1, 2):
        for vm_pu, slack_kw, loading in island_by_pandapower(
            net, lines, results, step, list(results.sessions.bus)
        ):
            ours = results.bus_vm_pu.loc[step, vm_pu.index.astype(str)].to_numpy(float)
            assert ours == pytest.approx(vm_pu.to_numpy(), abs=1e-6)
            assert slack_kw == pytest.approx(0, abs=1e-3)  # the former's recorded output is enough
            assert 0.95 - 1e-4 <= vm_pu.min() <= vm_pu.max() <= 1.04 + 1e-4
            assert not loading > 100.1
            checked += 1
    assert checked == (results.islands.former != "").sum() > 0
    assert "setpoint" not in results.summary["failures"]


# 500 kW has no power flow. At 0.95 pu, 20 V across 0.2 ohm carry 380 V x 100 A = 38 kW. The most
# that the line can deliver at all is 200 V x 1,000 A.
@pytest.mark.parametrize(
    "strategy", ["uncontrolled", pytest.param("optimal", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("vm_min_pu", "kw", "within_kw"), [(0.95, 38, 0.05), (0.2, 200, 6)])
def test_an_island_sheds_just_enough_for_its_voltage(
    make_scenario, tmp_path, strategy, vm_min_pu, kw, within_kw
):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.2, 1e-6, 0, 10)
    pp.to_json(net, tmp_path / "net.json")
    scenario = make_scenario(
        grid={"network": str(tmp_path / "net.json"), "vm_min_pu": vm_min_pu},
        load=[{"bus": 1, "power_kw": [500, 0, 0, 0]}, {"bus": 0, "power_kw": 10}],
        storage=[store(900, 900, bus=0)],
        outage=outage(0, announced=True),
    )
    lost_kw = run(scenario, strategy).steps.lost_load_kw[0]
    assert lost_kw == pytest.approx(500 - kw, abs=within_kw)


@pytest.mark.parametrize(
    ("seed", "strategy"),
    [
        (1, "optimal"),
        pytest.param(2, "rolling", marks=pytest.mark.exhaustive),
        pytest.param(3, "cheapest", marks=pytest.mark.exhaustive),
    ],
)
def test_all_before_an_unannounced_outage_equals_the_run_without_it(
    make_scenario, tmp_path, seed, strategy
):
    with_it = run(
        random_feeder(make_scenario, tmp_path, seed, outage=outage(2))[0], strategy, recheck=False
    )
    without = run(
        random_feeder(make_scenario, tmp_path, seed, outage=[])[0], strategy, recheck=False
    )
    for table in ("steps", "schedule", "devices"):
        ours, theirs = (
            r.table(table)[r.table(table).time < r.steps.time[2]] for r in (with_it, without)
        )
        if table == "schedule":  # only a run with an outage has this column
            assert not ours.delayed_kw.any()
            ours = ours.drop(columns="delayed_kw")
        assert ours.equals(theirs)
    assert with_it.steps.import_kw[2] == 0 != without.steps.import_kw[2]


@pytest.mark.parametrize(
    ("seed", "strategy", "announced"),
    [
        (0, "uncontrolled", False),
        pytest.param(4, "optimal", False, marks=pytest.mark.exhaustive),
        (5, "optimal", True),
        pytest.param(6, "even", True, marks=pytest.mark.exhaustive),
    ],
)
def test_a_written_schedule_validates_to_the_same_figures_with_outages(
    make_scenario, tmp_path, seed, strategy, announced
):
    scenario, _, _ = random_feeder(
        make_scenario, tmp_path, seed, outage=outage(1, 3, announced=announced)
    )
    first = run(scenario, strategy, out=tmp_path / "out", report=False, recheck=False).summary
    again = run(scenario, schedule=tmp_path / "out", recheck=False).summary
    assert [again[key] for key in FIGURES] == pytest.approx(
        [first[key] for key in FIGURES], abs=1e-3
    )
    assert again["failures"] == first["failures"]


@pytest.mark.slow
def test_an_island_that_is_planned_near_its_collapse_stays_energised(make_scenario):
    """At 0.55 pu, 0.5 + 0.2j ohm deliver 76.52 kW, and a further kW would cost about ten."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], [0.01, 1], [0.2, 0.5], [0.1, 0.2], 0, 5)
    scenario = make_scenario(
        sessions=[{"energy_kwh": 10, "max_charge_kw": 11, "bus": 2}],
        grid={"network": net, "import_price": 0.2, "vm_min_pu": 0.55},
        load=[{"bus": 2, "power_kw": [10, 900, 900, 10], "critical_share": 0.02}],
        storage=[{"bus": 1, "capacity_kwh": 2000, "max_charge_kw": 1000}],
        outage=outage(1, 2, announced=True),
    )
    steps = run(scenario, "optimal", recheck=False).steps
    assert (900 - steps.lost_load_kw[1:3]).tolist() == pytest.approx([76.52] * 2, abs=0.2)
