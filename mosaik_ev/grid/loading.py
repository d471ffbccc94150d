"""From the `network` of a scenario, a name, a file or a net, to a `Network`."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from mosaik_ev.core.errors import InputError
from mosaik_ev.core.shipped import GRID_MODELS
from mosaik_ev.grid.adjustments import adjusted
from mosaik_ev.grid.controllers import TapControl, running_controllers
from mosaik_ev.grid.files import check_net, read_net
from mosaik_ev.grid.inventory import from_pandapower
from mosaik_ev.grid.library import SIMBENCH_CODE, library_net, shipped_networks
from mosaik_ev.grid.network import Network, numbers_of
from mosaik_ev.grid.own_profiles import read_profiles
from mosaik_ev.grid.reference import quietly
from mosaik_ev.grid.switches import measure_couplers
from mosaik_ev.grid.taps import apply_simbench_taps
from mosaik_ev.io.objects import ObjectName


def load_network(
    source: str,
    folder: Path = Path(),
    *,
    exclude: Iterable[str] = (),
    tap_positions: Mapping[str, float] | Mapping[int, float] | None = None,
    generator_vm_pu: float | None = None,
    controllers: bool = True,
    tap_controllers: Iterable[tuple[int | str, TapControl]] = (),
) -> Network:
    """Load a shipped network, one of `pandapower.networks`, a SimBench code or a file in `folder`.

    `source` may also name a net in memory. `exclude` takes elements out of service, `tap_positions`
    sets transformers' taps, and `generator_vm_pu` is the voltage setpoint of every gen. Without
    `controllers` the network's own do not run, and `tap_controllers` adds some by transformer. The
    same arguments, and an unchanged file, return the same object again.

    Raises `InputError` if the network cannot be found or read, or if a change cannot be applied.
    """
    file = None if isinstance(source, ObjectName) else _find_file(source.replace("\\", "/"), folder)
    stamp = None if file is None else (file.stat().st_mtime_ns, file.stat().st_size)
    taps = tuple((tap_positions or {}).items())
    changes = tuple(exclude), taps, generator_vm_pu, controllers, tuple(tap_controllers)
    return _network(source, file, stamp, *changes)


def _find_file(source: str, folder: Path) -> Path | None:
    """The file that `source` stands for; None if it is a name for a library to look up."""
    if source in shipped_networks():
        return GRID_MODELS / f"{source}.toml"
    try:
        file = folder / Path(source).expanduser()
        if file.is_file():
            return file.resolve()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"the network {source[:200]!r} cannot be opened: {error}") from error
    if not SIMBENCH_CODE.fullmatch(source) and (file.suffix or "/" in source):
        raise InputError(
            f"the network file {file} does not exist; paths start at the scenario file"
        )
    return None


@lru_cache(maxsize=32)
def _network(
    source: str,
    file: Path | None,
    stamp: tuple[int, int] | None,
    exclude: tuple[str, ...],
    taps: tuple[tuple[int | str, float], ...],
    generator_vm_pu: float | None,
    controllers: bool,
    added: tuple[tuple[int | str, TapControl], ...],
) -> Network:
    import pandas as pd

    with quietly():
        network = _as_saved(source, file, stamp)
        automatic = [numbers_of(network.net[t], "autoTap") > 0 for t in ("trafo", "trafo3w")]
        is_controlled = added or running_controllers(network.net) or any(map(any, automatic))
        if exclude or taps or generator_vm_pu is not None or is_controlled:
            net = adjusted(network, exclude, dict(taps), generator_vm_pu, controllers, added)
            network = replace(from_pandapower(net, network.name), file=file)
        if profiles := read_profiles(network):
            table = pd.concat(network.net.profiles, axis=1).select_dtypes("number")
            profiles = replace(profiles, table=table)
        # Power flows copy the net, and a year of profiles is most of its size.
        net = type(network.net)({**network.net, "profiles": {}})
    return replace(network, net=net, own_profiles=profiles)


@lru_cache(maxsize=32)
def _as_saved(source: str, file: Path | None, stamp: tuple[int, int] | None) -> Network:
    """`stamp` is only there so that a changed file is read again."""
    if isinstance(source, ObjectName):
        name, net = source.label, copy.deepcopy(source.content("network"))
    elif file is None:
        net = library_net(source)
        apply_simbench_taps(net)
        measure_couplers(net, source)
        return from_pandapower(net, source, controlled=False)
    else:
        name, net = source if source in shipped_networks() else file.name, read_net(file)
    try:
        check_net(net, name)
        apply_simbench_taps(net)
        measure_couplers(net, name)
        return replace(from_pandapower(net, name, controlled=False), file=file)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{name}: a table lacks a column or has a value of the wrong kind. Check that "
            "pandapower.runpp solves the network"
        ) from error
