"""One step of a net's controllers, run by `pandapower.control.run_control`."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Floats
from mosaik_ev.core.errors import InputError, MosaikEvError
from mosaik_ev.core.records import Immutable
from mosaik_ev.grid.control_rules import POSITION_COLUMNS, Controllers
from mosaik_ev.grid.flows import Phasors
from mosaik_ev.grid.network import KW_PER_MW

_SWITCHED = ("switch", "bus", "line", "trafo", "trafo3w", "impedance", "ext_grid")
_CONSUMING = {"load": 1, "storage": 1, "sgen": -1, "gen": -1}


@dataclass(frozen=True, eq=False)
class Memory(Immutable):
    """What controllers that only pandapower knows carry from one step to the next."""

    objects: dict[int, Any]  # the controllers, by index
    cells: dict[tuple[str, str], Any]  # by table and column, a Series of what they have written


class ControlledStep:
    """Changes `net`, which must be a fresh copy. Call `restore`, write the profiles, and `run`."""

    def __init__(self, net: Any, controllers: Controllers, live: set[int]) -> None:
        self._net, self._controllers, self._live = net, controllers, live
        self._cells: dict[tuple[str, str], Any] = {}

    def restore(self, positions: Floats, memory: Memory | None) -> None:
        net, self._before = self._net, positions
        if memory is not None:
            self._cells = dict(memory.cells)
            for index, controller in memory.objects.items():
                net.controller.at[index, "object"] = copy.deepcopy(controller)
            for (table, column), values in memory.cells.items():
                values = values[values.index.isin(net[table].index)]
                net[table].loc[values.index, column] = values
        dict.update(net, self._controllers.with_positions(net, positions))

    def run(self, step: int, has_flow: Callable[[], bool]) -> bool:
        """Return whether the controllers came to rest."""
        from pandapower.auxiliary import ControllerNotConverged, LoadflowNotConverged
        from pandapower.control import run_control

        net = self._net
        self._prepare()
        before = {name: rows.copy() for name, rows in self._tables()}

        def power_flow(net: Any, **_: Any) -> None:
            if not has_flow():
                raise LoadflowNotConverged
            net["converged"] = True

        try:
            running = net.controller.query("in_service").sort_values("order", kind="stable").object
            for controller in running:
                controller.time_step(net, step)
            run_control(net, run=power_flow)
            for controller in running:
                controller.finalize_step(net, step)
        except (ControllerNotConverged, LoadflowNotConverged):
            return False
        except MosaikEvError:
            raise
        except Exception as error:  # a controller is any code
            raise InputError(
                f"In step {step}, {self._controllers.others or 'a controller'} failed with "
                f"{type(error).__name__}: {error}. Check it in pandapower's own time series"
            ) from error
        self._note_changes(before)
        return True

    @property
    def positions(self) -> Floats:
        net, rows, positions = self._net, self._controllers.regulators, self._before.copy()
        for place, (table, index) in enumerate(zip(rows.table, rows.index, strict=True)):
            positions[place] = net[table].at[index, POSITION_COLUMNS[table]]
        for der in self._controllers.ders:
            elements = net[der.table].loc[der.index]
            positions[der.p], positions[der.q] = elements.p_mw, elements.q_mvar
        return positions

    @property
    def memory(self) -> Memory | None:
        if not self._controllers.others:
            return None
        return Memory(self._net.controller.query("in_service").object.to_dict(), self._cells)

    def _prepare(self) -> None:
        """Stop the controllers that would overwrite the profiles, or watch a de-energised bus."""
        from pandapower.control import ConstControl, DiscreteShuntController

        net, table = self._net, self._net.controller
        table["initial_run"] = True
        for index, controller in table.object.items():
            if isinstance(controller, DiscreteShuntController):
                controller.step = net.shunt.step[controller.shunt_index]
                table.loc[index, "in_service"] &= controller.controlled_bus in self._live
            table.loc[index, "in_service"] &= type(controller) is not ConstControl
        for der in self._controllers.ders:
            controller, rows = table.object[der.controller], net[der.table]
            live = rows.bus[der.index].isin(self._live).to_numpy()
            controller.data_source, controller.element_index = None, der.index[live].tolist()
            controller.bus, controller.p_mw = rows.bus[der.index[live]], rows.p_mw[der.index[live]]
            controller.sn_mva = pd.Series(der.rule.sn_mva, der.index)[live]
            if len(der.rule.saturate_sn_mva) > 1:
                controller.saturate_sn_mva = der.rule.saturate_sn_mva[live]
            table.loc[der.controller, "in_service"] = live.any()
            rows.loc[der.index, "q_mvar"] = self._before[der.q]
            if der.has_profile:
                rows.loc[der.index, "p_mw"] = self._before[der.p]

    def _tables(self) -> list[tuple[str, Any]]:
        return [
            (name, rows)
            for name, rows in self._net.items()
            if self._controllers.others and isinstance(rows, pd.DataFrame) and len(rows)
            if not name.startswith(("res_", "_", "controller"))
        ]

    def _note_changes(self, before: dict[str, Any]) -> None:
        for name, old in before.items():
            rows = self._net[name].reindex(old.index)
            for column in rows.select_dtypes(["number", "bool"]).columns.intersection(old.columns):
                changed = (rows[column] != old[column]).fillna(True) & rows[column].notna()
                if not changed.any():
                    continue
                if name in _SWITCHED and column in ("in_service", "closed"):
                    raise InputError(
                        f"{self._controllers.others} switched {name} {rows.index[changed][0]}, "
                        "which only an [[outage]] may do. Take that controller out of service"
                    )
                earlier = self._cells.get((name, column), rows[column][:0])
                self._cells[name, column] = rows[column][changed].combine_first(earlier)

    def consumed_kva(self, added: Any) -> Phasors:
        """Per bus, what the net's own elements consume. `added` are the reference's loads."""
        net = self._net
        kva = np.zeros(len(net.bus), dtype=complex)
        for table, sign in _CONSUMING.items():
            rows = net[table].drop(added) if table == "load" else net[table]
            mva = (rows.p_mw + 1j * rows.get("q_mvar", 0.0)) * rows.scaling * rows.in_service
            at = net.bus.index.get_indexer(rows.bus)
            np.add.at(kva, at, sign * KW_PER_MW * np.nan_to_num(mva.to_numpy(complex)))
        return kva
