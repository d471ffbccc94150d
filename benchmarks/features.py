"""A fleet with one feature after another: `python -m benchmarks.features JOB FEATURE VEHICLES OUT`.

Each job prints a line of JSON. Times are CPU seconds.
"""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

Figures = dict[str, Any]
_PRICES = (("17:00", "21:00", 0.42), ("22:00", "01:00", 0.20), ("01:00", "05:00", 0.14))
_EMISSIONS = (("10:00", "16:00", 0.2), ("00:00", "04:00", 0.3))


def _by_clock(default: float, periods: tuple[tuple[str, str, float], ...]) -> Figures:
    keys = "start", "end", "value"
    return {"default": default, "periods": [dict(zip(keys, p, strict=True)) for p in periods]}


def features(size: float = 1.0) -> dict[str, Figures]:
    """Return the tables that each feature adds. `size` is the number of vehicles in thousands."""
    diesel = {"bus": 17, "max_kw": 300 * size, "cost_per_kwh": 0.35}
    committed = diesel | {"min_kw": 100 * size, "cost_per_kwh": 0.3, "cost_per_hour": 10 * size}
    committed |= {"hot_start_cost": 20 * size, "min_up_hours": 2, "min_down_hours": 2}
    storage = [{"bus": 17, "capacity_kwh": 500 * size, "max_charge_kw": 200 * size}]
    real = {"min_power_kw": 4.14, "taper_soc": 0.8, "v2g_share": 0.25, "wear_cost_per_kwh": 0.03}
    return {
        "plain": {},
        "minimum_power": {"fleet": {"min_power_kw": 4.14}},
        "on_off": {"fleet": {"charger": "on_off"}},
        "taper": {"fleet": {"taper_soc": 0.8}},
        "quadratic_wear": {"fleet": {"wear_cost_per_kw2_hour": 0.002}},
        "peak": {"dispatch": {"objective": "peak"}},
        "variance": {"dispatch": {"objective": "load_variance"}},
        "emissions": {
            "dispatch": {"objective": "emissions"},
            "grid": {"emission_kg_per_kwh": _by_clock(0.4, _EMISSIONS)},
        },
        "diesel": {"generator": [diesel]},
        "committed_generator": {"generator": [committed]},
        "announced_outage": {
            "outage": [{"start": "2025-06-02 19:00", "hours": 1, "announced": True}]
        },
        "cyclic_store": {"time": {"cyclic": True}, "storage": storage},
        "reserve": {"grid": {"max_import_kw": 4000 * size}, "dispatch": {"reserve_share": 0.1}},
        "real_microgrid": {
            "fleet": real,
            "storage": storage,
            "generator": [committed | {"bus": 32}],
        },
    }


def command(feature: str, vehicles: int, folder: Path) -> Figures:
    """The whole command, on a 33-bus feeder that is as much stronger as the fleet is larger."""
    import pandapower as pp
    import pandapower.networks
    import tomli_w

    size = vehicles / 1000
    start = {"start": "2025-06-02 12:00", "timezone": "Europe/Berlin"}
    grid = {"network": "case33bw", "vm_min_pu": 0.97, "load_standard": "h0"}
    tables: Figures = {
        "time": start | {"step_minutes": 15, "hours": 24},
        "grid": grid | {"load_scale": 0.6 * size, "import_price": _by_clock(0.28, _PRICES)},
        "fleet": {"generate": {"vehicles": vehicles}},
    }
    for name, keys in features(size)[feature].items():
        tables[name] = tables[name] | keys if name in tables else keys
    folder.mkdir()
    if size != 1:
        net = pandapower.networks.case33bw()
        net.line["parallel"] = round(size)
        pp.to_json(net, folder / "network.json")
        tables["grid"]["network"] = "network.json"
    tables["fleet"] = [tables["fleet"]]
    (folder / "scenario.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    return _run(str(folder), folder / "results")


def example(name: str, _: int, folder: Path) -> Figures:
    return _run(name, folder)


def _run(scenario: str, out: Path) -> Figures:
    """Run the command in this process, whose whole CPU time counts, with its imports."""
    from mosaik_ev.cli import main
    from mosaik_ev.control.strategies.planning import windows

    plan, planning_seconds = vars(windows)["plan"], []

    def timed(*arguments: Any, **keywords: Any) -> Any:
        began = time.process_time()
        made = plan(*arguments, **keywords)
        planning_seconds.append(time.process_time() - began)
        return made

    vars(windows)["plan"], sys.argv = timed, ["mosaik-ev", "run", scenario, "--out", str(out)]
    with suppress(SystemExit):
        main()
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    names = "verdict", "violating_steps", "solver_gap", "solver_proven", "solver_path"
    return {name: summary[name] for name in names} | {
        "seconds": time.process_time(),
        "planning_seconds": sum(planning_seconds),
        "unmet_kwh": summary["ev_unmet_kwh"] - summary["ev_unreachable_kwh"],
    }


if __name__ == "__main__":
    job = {"command": command, "example": example}[sys.argv[1]]
    print(json.dumps(job(sys.argv[2], int(sys.argv[3]), Path(sys.argv[4]))))
