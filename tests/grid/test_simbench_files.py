import pandas as pd
import pytest
import simbench

from mosaik_ev.grid.simbench_files import read_simbench


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    [
        "1-MVLV-rural-1.108-2-no_sw",
        *(
            pytest.param(code, marks=pytest.mark.exhaustive)
            for code in (
                "1-LV-semiurb4--0-sw",
                "1-LV-urban6--1-sw",
                "1-MV-comm--2-sw",
                "1-MVLV-urban-all-0-sw",
                "1-HVMV-mixed-1.105-1-sw",
                "1-HV-urban--0-no_sw",
                "1-EHVHV-mixed-1-1-sw",
            )
        ),
    ],
)
def test_a_network_is_the_one_that_simbench_itself_reads(code):
    ours, theirs = read_simbench(code), simbench.get_simbench_net(code)
    assert list(ours) == list(theirs) and list(ours.profiles) == list(theirs.profiles)
    for name, table in theirs.items():
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(ours[name], table, check_exact=True, obj=name)
    for name, table in theirs.profiles.items():
        floats = dict.fromkeys(table.columns.drop("time"), float)
        pd.testing.assert_frame_equal(ours.profiles[name], table.astype(floats), check_exact=True)
    assert repr(ours.std_types) == repr(theirs.std_types)
