"""What a generator's type, profile and name say of its source of energy."""

import copy

import pandapower as pp
import pytest

from mosaik_ev.grid.caveats import look_like_pv, may_emit
from mosaik_ev.grid.inventory import own_elements

ONE_BUS = pp.create_empty_network()
pp.create_bus(ONE_BUS, 20)


def generator(create=pp.create_sgen, **columns):
    net = copy.deepcopy(ONE_BUS)
    create(net, 0, 0.5, **columns)
    return own_elements(net, "net")


@pytest.mark.parametrize(
    "columns",
    [
        {"type": "diesel", "name": "Diesel Swindon"},
        {"type": "diesel", "name": "Wind farm 2"},
        {"type": "diesel", "profile": "PV3"},
        {"type": "gas", "name": "Solar Turbines Taurus 60"},
        {"type": "peat", "name": "Hydro Road"},
        {"type": "PV", "name": "Diesel"},
        {"type": "PV", "profile": "mv_rural"},
        {"name": "Swindon"},
        {"name": "Windsor Road"},
        {"name": "Windmill Lane"},
        {"name": "Solarium"},
        {"name": "Solar Turbines Taurus 60"},
        {"name": "Diesel backup at PV farm"},
        {"name": "PV_Biogas_1"},
        {"create": pp.create_gen, "type": "PV", "name": "PV bus 2"},
    ],
)
def test_a_generator_may_emit_if_anything_leaves_its_source_in_doubt(columns):
    assert may_emit(generator(**columns)).all()


@pytest.mark.parametrize(
    "columns",
    [
        {"type": "PV", "name": "Hauptgasse 3"},
        {"type": "WP", "name": "Swindon"},
        {"type": "Wind_MV", "profile": "WP4"},
        {"type": "run of river", "profile": "Hydro1"},
        {"type": "wye", "name": "pv_12"},
        {"name": "WKA 7"},
        {"name": "Windpark Nord"},
        {"name": "Windkraftanlage"},
        {"name": "OffshoreWind2"},
        {"name": "SolarFarm"},
        {"profile": "series 7", "name": "Photovoltaik"},
        {"create": pp.create_gen, "type": "async", "name": "Wind turbine 1"},
    ],
)
def test_a_generator_that_is_plainly_driven_by_sun_wind_or_water_emits_nothing(columns):
    assert not may_emit(generator(**columns)).any()


@pytest.mark.parametrize(("kind", "is_pv"), [("diesel", False), ("static", True), (None, True)])
def test_only_a_fuel_as_its_type_keeps_a_generator_named_pv_from_being_pv(kind, is_pv):
    assert look_like_pv(generator(type=kind, name="At the PV farm")).tolist() == [is_pv]
