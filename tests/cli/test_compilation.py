import numba

from mosaik_ev.cli.compilation import announcing_compilation


def compile_one(module):
    def double(x):
        return 2 * x

    double.__module__ = module
    assert numba.njit(double)(2) == 4


def test_only_our_own_compilation_is_announced_and_only_once(capsys):
    with announcing_compilation():
        compile_one("pandapower")
        assert capsys.readouterr().err == ""
        compile_one("mosaik_ev.control")
        compile_one("mosaik_ev.control")
    assert capsys.readouterr().err.count("Compiling") == 1
