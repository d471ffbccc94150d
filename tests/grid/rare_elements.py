"""The elements, columns and controllers that few networks have, for the differential test.

Each function adds one to a network of that test, at or near `bus`, the end of a feeder.
"""

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pandapower.timeseries import DFData

HIGH, BUSBAR = 40, 7
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


def profile(rng, low, high):
    return DFData(pd.DataFrame({"x": rng.uniform(low, high, 4)}))


def spur(net, bus, load_mw=0.5):
    end = pp.create_bus(net, 20)
    pp.create_line(net, bus, end, 3, CABLE)
    pp.create_load(net, end, load_mw, 0.2)
    return end


def substation(net, bus, **columns):
    low = pp.create_bus(net, 0.4)
    pp.create_load(net, low, 0.4, 0.1)
    index = pp.create_transformer(net, bus, low, "0.63 MVA 20/0.4 kV")
    for column, value in columns.items():
        net.trafo.loc[index, column] = value
    return int(index)


def second_source(net, rng, bus):
    high = pp.create_bus(net, 110)
    pp.create_ext_grid(net, high, vm_pu=1.01, va_degree=0.5)
    pp.create_line(net, HIGH, high, 30, "149-AL1/24-ST1A 110.0")


def slack_gen(net, rng, bus):
    net.ext_grid["in_service"] = False
    pp.create_gen(net, HIGH, 0, vm_pu=net.ext_grid.vm_pu[0], slack=True)


def capability_curve(net, rng, bus):
    gen = pp.create_gen(net, spur(net, bus), 1.0, vm_pu=1.06)
    curve = {"p_mw": [0, 2], "q_min_mvar": [-1, -0.2], "q_max_mvar": [1, 0.2]}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0} | curve)
    net.gen.loc[gen, ["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    create_q_capability_characteristics_object(net)
    pp.set_user_pf_options(net, enforce_q_lims=True)


def asymmetric_elements(net, rng, bus):
    pp.create_asymmetric_load(net, bus, *rng.uniform(0, 0.4, 6), scaling=0.8)
    pp.create_asymmetric_sgen(net, BUSBAR, *rng.uniform(0, 0.4, 6))


def simplify(net):
    """pandapower solves power electronics only without phase shifts and line temperatures."""
    net.trafo["shift_degree"], net.user_pf_options = 0.0, {}


def svc(net, rng, bus):
    simplify(net)
    pp.create_svc(net, spur(net, bus), 100, -200, 1.0, 140, controllable=False)


def ssc(net, rng, bus):
    pp.create_ssc(net, spur(net, bus), 0.5, 20, set_vm_pu=1.0)


def tcsc(net, rng, bus):
    simplify(net)
    beyond = pp.create_bus(net, 20)
    pp.create_tcsc(net, bus, beyond, 1, -10, -0.5, 160, controllable=False)
    spur(net, beyond)


def converters(net, rng, bus):
    simplify(net)
    ends = [pp.create_bus_dc(net, 30) for _ in range(2)]
    pp.create_line_dc_from_parameters(net, *ends, 5, 0.1, 1)
    for at, end, mode, value in ((BUSBAR, ends[0], "vm_pu", 1.0), (bus, ends[1], "p_mw", -0.5)):
        ac = {"control_mode_ac": "q_mvar", "control_value_ac": 0.1}
        pp.create_vsc(
            net, at, end, 0.1, 5, 0.15, control_mode_dc=mode, control_value_dc=value, **ac
        )


def derated_branches(net, rng, bus):
    net.line.loc[2, ["parallel", "df", "g_us_per_km"]] = 2, 0.3, 5.0
    substation(net, bus, parallel=2, df=0.6, max_loading_percent=rng.uniform(40, 60))


def phase_shifter(net, rng, bus):
    shifter = {"tap_step_degree": 60.0, "tap_changer_type": "Symmetrical", "tap_pos": 1.0}
    first = substation(net, bus)
    second = pp.create_transformer(net, bus, net.trafo.lv_bus[first], "0.63 MVA 20/0.4 kV")
    net.trafo.loc[second, list(shifter)] = list(shifter.values())


def second_tap_changer(net, rng, bus):
    second = {"side": "lv", "neutral": 0, "min": -2, "max": 2, "pos": 2, "step_percent": 2.0}
    second |= {"step_degree": 0.0, "changer_type": "Ratio"}
    index = substation(net, bus, **{f"tap2_{name}": value for name, value in second.items()})
    control.DiscreteTapControl(net, index, 0.98, 1.02)


def tap_table(net, rng, bus):
    step = np.arange(-2, 3)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": step, "voltage_ratio": 1 + 0.03 * step, "angle_deg": 0.0}
        | {"vk_percent": 6 + 0.5 * step, "vkr_percent": 1.2 + 0.1 * step}
    )
    index = substation(net, bus, tap_dependency_table=True, id_characteristic_table=0)
    control.DiscreteTapControl(net, index, 1.0, 1.04)


def shunt_table(net, rng, bus):
    step = np.arange(4)
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": step, "q_mvar": -0.1 * step**2, "p_mw": 0.002 * step}
    )
    table = {"step_dependency_table": True, "id_characteristic_table": 0}
    shunt = pp.create_shunt(net, bus, -0.1, step=1, max_step=3, **table)
    control.DiscreteShuntController(net, shunt, 1.02, tol=0.02)


def profiles_of_feed_in(net, rng, bus):
    for table, index, column in (
        ("sgen", pp.create_sgen(net, bus, 1.0, 0.2), "scaling"),
        ("sgen", pp.create_sgen(net, BUSBAR, 1.0), "q_mvar"),
        ("storage", pp.create_storage(net, bus, 0.0, 1.0), "p_mw"),
    ):
        control.ConstControl(net, table, column, index, "x", profile(rng, 0, 1.5))


def compounding(net, rng, bus):
    index = substation(net, bus)
    tap = control.DiscreteTapControl.from_tap_step_percent(net, index, 1.0)
    line = control.Characteristic(net, [0, 0.8], [0.98, 1.05])
    control.VmSetTapControl(net, tap.index, line.index)


def tap_dependent_impedance(net, rng, bus):
    index = substation(net, bus)
    control.DiscreteTapControl(net, index, 1.01, 1.05)
    line = control.Characteristic(net, [-2, 2], [5, 7])
    control.TapDependentImpedance(net, index, line.index, output_variable="vk_percent")


def station_controller(net, rng, bus):
    line, end = len(net.line), spur(net, bus)
    plant = pp.create_sgen(net, end, 1.0)
    searching(net, "sgen", "q_mvar", plant, line, 0.3, control_modus="Q_ctrl", tol=1e-7)


def searching(net, table, column, element, line, set_point, **mode):
    return control.BinarySearchControl(
        net,
        ctrl_in_service=True,
        output_element=table,
        output_variable=column,
        output_element_index=[element],
        output_element_in_service=[True],
        output_values_distribution=[1],
        input_element="res_line",
        input_variable=["q_to_mvar"],
        input_element_index=[line],
        set_point=set_point,
        **mode,
    )


def droop(net, rng, bus):
    """A plant holds a voltage that falls with the reactive power that it gives."""
    line, end = len(net.line), spur(net, bus)
    mode = {"control_modus": "V_ctrl_Q_droop", "bus_idx": end, "tol": 1e-7}
    search = searching(net, "sgen", "q_mvar", pp.create_sgen(net, end, 1.0), line, 1.0, **mode)
    control.DroopControl(net, 40, search.index, vm_set_pu_bsc=1.0, **mode)


def local_droop(net, rng, bus):
    line, end = len(net.line), spur(net, bus)
    gen, mode = pp.create_gen(net, end, 1.0), {"control_modus": "V_ctrl_Q_droop_local", "tol": 1e-7}
    search = searching(net, "gen", "vm_pu", gen, line, 1.0, bus_idx=end, **mode)
    control.VDroopControl_local(
        net, 40, search.index, end, q_set_mvar=0.1, vm_set_pu_bsc=1.0, **mode
    )


def metallic_return(net, rng, bus):
    """Two poles with unequal power. `DmrControl` gives their return line the difference."""
    converters(net, rng, bus)
    converters(net, rng, spur(net, bus))
    net.vsc.loc[3, "control_value_dc"] = -0.2
    back = pp.create_line_dc_from_parameters(net, 0, 1, 5, 0.1, 0.004, in_service=False)
    control.DmrControl(net, back, 0, 1)


RARE = [
    *(second_source, slack_gen, capability_curve, asymmetric_elements, svc, ssc, tcsc, converters),
    *(derated_branches, phase_shifter, second_tap_changer, tap_table, shunt_table),
    *(profiles_of_feed_in, compounding, tap_dependent_impedance, station_controller),
    *(droop, local_droop, metallic_return),
]
