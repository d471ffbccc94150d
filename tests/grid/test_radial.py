import pandapower as pp
import pandapower.networks

from mosaik_ev.grid.inventory import from_pandapower


def test_a_feeder_is_radial_until_it_gets_a_loop_a_second_slack_or_a_voltage_control():
    def radial(change):
        net = pandapower.networks.case33bw()
        change(net)
        return from_pandapower(net, "feeder").is_radial

    assert radial(lambda net: None)
    assert not radial(lambda net: pp.create_switch(net, 17, 32, et="b"))
    assert radial(lambda net: pp.create_switch(net, 17, 32, et="b", closed=False))
    assert not radial(lambda net: pp.create_ext_grid(net, 17))
    assert not radial(lambda net: pp.create_gen(net, 17, p_mw=0.1))
