"""A network file has no module imported that saved networks do not need."""

import json
import sys

import pandapower as pp
import pandas as pd
import pytest
from pandapower import control, timeseries
from pandapower.io_utils import to_dict_of_dfs

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.loading import load_network

FUNCTION = {"_module": "bystander", "_class": "function", "_object": "work"}
CONTROLLER = {"_module": "bystander", "_class": "Mine", "_object": '{"gain": 2}'}


@pytest.fixture(autouse=True)
def bystander(tmp_path, monkeypatch):
    (tmp_path / "bystander.py").write_text("def work(): pass\nclass Mine: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    assert sys.modules.pop("bystander", None) is None


def table_of(cell):
    rows = json.dumps({"columns": ["object"], "index": [0], "data": [[cell]]})
    return {"_module": "pandas", "_class": "DataFrame", "_object": rows, "orient": "split"}


def loaded_with(net, entry, folder):
    saved = json.loads(pp.to_json(net))
    saved["_object"]["extra"] = entry
    (folder / "net.json").write_text(json.dumps(saved))
    return load_network("net.json", folder)


@pytest.mark.parametrize(
    "entry",
    [
        FUNCTION,
        table_of(FUNCTION),
        table_of(table_of(FUNCTION)),
        {
            "_module": "pandapower.auxiliary",
            "_class": "pandapowerNet",
            "_object": json.dumps(FUNCTION),
        },
        {
            "_module": "pandapower.control",
            "_class": "ConstControl",
            "_object": json.dumps({"a": FUNCTION}),
        },
        {"_module": "bystander", "_class": "Mine", "_object": 1},
        {"_module": "pandas", "_class": "DataFrame", "_object": "/another/file.json"},
    ],
)
def test_a_foreign_name_is_refused_at_any_depth(two_buses, tmp_path, entry):
    with pytest.raises(InputError, match=r"net.json names .* no saved network needs"):
        loaded_with(two_buses, entry, tmp_path)


def test_a_foreign_name_in_a_workbooks_cell_is_refused(two_buses, tmp_path):
    sheets = to_dict_of_dfs(two_buses, include_std_types=False, include_empty_tables=False)
    sheets["extra"] = pd.DataFrame({"object": [json.dumps(FUNCTION)]})
    with pd.ExcelWriter(tmp_path / "net.xlsx") as writer:
        for name, sheet in sheets.items():
            sheet.to_excel(writer, sheet_name=name)
    with pytest.raises(InputError, match=r"net.xlsx names 'bystander:function'"):
        load_network("net.xlsx", tmp_path)


def test_a_controller_of_the_users_own_class_is_kept_as_data(two_buses, tmp_path):
    net = loaded_with(two_buses, table_of(CONTROLLER), tmp_path).net
    assert net.extra.object[0] == {"gain": 2, "saved_class": "bystander.Mine"}


def test_such_a_controller_is_refused_by_name_if_it_is_to_run(two_buses, tmp_path):
    control.basic_controller.Controller(two_buses)
    text = (
        pp.to_json(two_buses)
        .replace("basic_controller", "x")
        .replace("pandapower.control.x", "bystander")
    )
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=r"controller 0 .* class 'bystander.Controller'"):
        load_network("net.json", tmp_path)
    assert load_network("net.json", tmp_path, controllers=False).controllers is None


def test_pandapowers_own_controllers_profiles_and_writers_are_read(two_buses, tmp_path):
    pp.create_load(two_buses, 1, 0.01)
    source = timeseries.DFData(pd.DataFrame({"p": [0.01, 0.02]}))
    control.ConstControl(two_buses, "load", "p_mw", [0], ["p"], source)
    control.SplineCharacteristic(two_buses, [0, 1, 2], [1, 2, 5])
    timeseries.OutputWriter(two_buses).log_variable("res_bus", "vm_pu", eval_function=max)
    net = loaded_with(two_buses, 1, tmp_path).net
    assert net.controller.object[0].data_source.df.p.tolist() == [0.01, 0.02]
    assert net.characteristic.object[0](1) == pytest.approx(2)


def test_pandapower_is_left_as_it_was_after_a_refusal(two_buses, tmp_path):
    with pytest.raises(InputError):
        loaded_with(two_buses, FUNCTION, tmp_path)
    function = {"_module": "json", "_class": "function", "_object": "dumps"}
    assert pp.from_json_string(json.dumps([function])) == [json.dumps]
