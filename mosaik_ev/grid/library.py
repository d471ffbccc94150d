"""Networks that are known by name: those of pandapower and of SimBench."""

import inspect
import random
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.shipped import GRID_MODELS
from mosaik_ev.grid.network import nearest_name

SIMBENCH_CODE = re.compile(r"\d+-[\w.]+-[\w.]*-[\w.]*-\d-(no_)?sw")

_ONE_AT_A_TIME = threading.Lock()


def shipped_networks() -> list[str]:
    return sorted(file.stem for file in GRID_MODELS.glob("*.toml"))


def library_net(name: str) -> Any:
    return _simbench(name) if SIMBENCH_CODE.fullmatch(name) else _built_in(name)


def _built_in(name: str) -> Any:
    builders = _builders()
    if name not in builders:
        raise InputError(
            f"there is no network {name!r}{nearest_name(name, [*builders, *shipped_networks()])}. "
            f"Give one of {', '.join(shipped_networks())}, a name in pandapower.networks, "
            "a SimBench code, or a file"
        )
    with _ONE_AT_A_TIME, _repeatable_and_quick(sys.modules[builders[name].__module__]):
        return builders[name]()


@contextmanager
def _repeatable_and_quick(module: ModuleType) -> Iterator[None]:
    """Replace two names in a builder's module while it builds."""
    names = vars(module)
    saved: dict[str, Any] = {name: names[name] for name in ("rd", "runpp") if name in names}
    # The Kerber networks pick cable types at random. Seeding the global generator is not enough,
    # as other threads, such as a Dask worker's, draw from it too.
    if "rd" in saved:
        names["rd"] = random.Random(0)
    # Some builders end with a power flow, for which numba would compile for seconds.
    if "runpp" in saved:
        names["runpp"] = partial(saved["runpp"], numba=False)
    try:
        yield
    finally:
        names.update(saved)


def _builders() -> dict[str, Callable[[], Any]]:
    import pandapower.networks

    def needs_arguments(function: Callable[..., Any]) -> bool:
        parameters = inspect.signature(function).parameters.values()
        return any(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters)

    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks") and not needs_arguments(function)
    }


def simbench_codes(code: str) -> list[str]:
    """Return all of SimBench's codes. `code` is named in the error if it is not installed."""
    try:
        import simbench
    except ImportError as error:
        raise InputError(
            f"{code} is a SimBench code, which needs: pip install 'mosaik-ev[simbench]'"
        ) from error
    return list(simbench.collect_all_simbench_codes())


def _simbench(code: str) -> Any:
    if code not in (codes := simbench_codes(code)):
        raise InputError(f"SimBench has no network {code!r}{nearest_name(code, codes)}")
    from mosaik_ev.grid.simbench_files import read_simbench

    net = read_simbench(code)
    # SimBench has one band for low voltage. A bus that differs from the others has a misprint.
    if (is_low := net.bus.vn_kv < 1).any():
        band = ["min_vm_pu", "max_vm_pu"]
        net.bus.loc[is_low, band] = net.bus.loc[is_low, band].median().to_numpy()
    return net
