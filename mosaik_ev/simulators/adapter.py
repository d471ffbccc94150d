"""What all of our simulators share: a scenario, its time grid, and one root entity."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import mosaik_api_v3
import numpy as np

from mosaik_ev.core.errors import InputError, SimulationError
from mosaik_ev.plant.spans import Span
from mosaik_ev.results.files import as_json
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.simulators.agreement import CHECKSUMS, checksum, checksums_for
from mosaik_ev.simulators.connections import Connections, world_behind
from mosaik_ev.simulators.messages import Message, from_message, to_message

Inputs = Mapping[str, Mapping[str, Mapping[str, Any]]]  # by entity, attribute and sender
Outputs = dict[str, dict[str, Any]]  # by entity and attribute
Child = dict[str, Any]
OfSpan = TypeVar("OfSpan", bound=Span)

P, Q = "P[MW]", "Q[MVar]"
UNIT_SOC = "unit_soc"  # the one key of `settled` that is not a column of the sessions
_NO_INPUTS = "That entity has no inputs. Send power to P_load[MW] or P_gen[MW] of the grid's bus."


class Adapter(mosaik_api_v3.Simulator):  # type: ignore[misc]
    """A subclass describes its models, makes its children in `build` and steps in `simulate`.

    None of them is event-based: mosaik keeps a future for each step in which such a simulator has
    no next step, and a long run then takes quadratic time.

    A faster neighbour makes a simulator step again within one of our steps. `elapsed` is then the
    share of that step which has passed.

    In the world of `run`, the messages of one step may cover a `span` of steps. The simulator then
    rests until that span is over.
    """

    root: ClassVar[str]  # the one public model, and the id of its one entity
    params: ClassVar[tuple[str, ...]] = ()

    scenario: Scenario
    loaded: Scenario  # the same without what `settled` changes

    def __init__(self) -> None:
        super().__init__({})
        self._outputs: Outputs = {}
        self.elapsed = 0.0
        self.span = range(0)
        self._is_first_step = True
        self._checksums: dict[str, dict[str, str]] = {}  # by the recorder's input

    def models(self) -> dict[str, dict[str, Any]]:
        raise NotImplementedError

    def build(self, **params: Any) -> list[Child]:
        raise NotImplementedError

    def simulate(self, step: int, inputs: Inputs) -> Outputs:
        raise NotImplementedError

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        scenario: Any = None,
        folder: str | None = None,
        overrides: Mapping[str, Any] | None = None,
        same_step: bool = False,
        by_reference: bool = False,
        settled: Mapping[str, Sequence[Any]] | None = None,
        checksum: str | None = None,
        by_hand: bool = True,
        **tables: Any,
    ) -> dict[str, Any]:
        """Only keep the arguments: mosaik gives `init` ten seconds, but `create` has no limit."""
        self.sid, self.time_resolution = sid, time_resolution
        self.same_step, self._by_reference = same_step, by_reference
        self._given = scenario, folder, dict(overrides or {}), tables
        self._settled, self._checksum, self.by_hand = settled, checksum, by_hand
        models = self.models()
        self._inputs = {name: model["inputs"] for name, model in models.items()}
        self.meta["models"] = {
            name: {"public": name == self.root, "params": list(self.params * (name == self.root))}
            | {key: value for key, value in model.items() if key != "inputs"}
            for name, model in models.items()
        }
        has_triggers = any(model.get("trigger") for model in self.meta["models"].values())
        self.meta["type"] = "hybrid" if same_step or has_triggers else "time-based"
        return dict(self.meta)

    def create(self, num: int, model: str, **params: Any) -> list[Child]:
        if num != 1 or hasattr(self, "scenario"):
            raise InputError(f"{self.sid} holds one {model}. Start another simulator for the next.")
        self.loaded = self._load()
        self.scenario = self._with_settled(self.loaded)
        self.step_size = ticks_per_step(self.scenario, self.time_resolution)
        root: Child = {"eid": self.root, "type": self.root, "children": self.build(**params)}
        self._inputs_of = {e["eid"]: self._inputs[e["type"]] for e in (root, *root["children"])}
        return [root]

    @property
    def world(self) -> Any:
        return world_behind(self.mosaik)

    def setup_done(self) -> None:
        """Watch every simulator. By now all have been started, including the user's own."""
        if self.world is not None:
            Connections.of(self.world).watch()

    def finalize(self) -> None:
        if self.world is not None:
            Connections.of(self.world).cancel_steps()

    def step(self, time: int, inputs: Inputs, max_advance: int) -> int | None:
        (step, tick), steps = divmod(time, self.step_size), self.scenario.clock.steps
        self.elapsed, self._is_first_step = tick / self.step_size, step == 0
        self._refuse_unread(inputs)
        if step >= steps:
            raise InputError(
                f"{self.sid} has no data after {self.scenario.clock.end.isoformat()}. Run the "
                f"world until {steps * self.step_size}, or raise time.hours."
            )
        if step in self.span[1:]:  # this step was scheduled before the span was known
            events, sent = (
                self.meta["models"][self.root]["non-persistent"],
                self._outputs[self.root],
            )
            self._outputs = {self.root: {k: v for k, v in sent.items() if k not in events}}
            return self.span.stop * self.step_size
        try:
            self._outputs = self.simulate(step, inputs)
        except TypeError as error:  # mosaik would take it for a message that is not JSON
            raise SimulationError(f"The simulator {self.sid} failed: TypeError: {error}") from error
        return (step + 1) * self.step_size

    def get_data(self, outputs: Mapping[str, Sequence[str]]) -> Outputs:
        data: Outputs = {}
        units = self.scenario.units
        for eid, attributes in outputs.items():
            values = self._outputs.get(eid, {})
            data[eid] = {
                name: values[name] if self._by_reference else to_message(values[name], units)
                for name in attributes
                if name in values
            }
        if self.by_hand and not self._by_reference:
            self._add_checksums(data.get(self.root, {}))
        return data

    def _add_checksums(self, messages: dict[str, Any]) -> None:
        """Tell the recorder which scenario this is, with the first message of each kind."""
        kinds = {"output": self.root.lower(), "profiles": "profiles"} if self._is_first_step else {}
        for attribute, kind in (kinds | {"log": "log"}).items():
            if messages.get(attribute):
                if kind not in self._checksums:
                    self._checksums[kind] = checksums_for(self.loaded, kind)
                messages[attribute][CHECKSUMS] = self._checksums[kind]

    def attributes(
        self,
        held: Sequence[str] = (),
        events: Sequence[str] = (),
        messages: Sequence[str] = (),
        triggers: Sequence[str] = (),
        readings: Sequence[str] = (),
    ) -> dict[str, Any]:
        """Return a model's META, and its `inputs`.

        The outputs `held` and the inputs `readings` keep their value until the next, and start no
        step. `triggers` are inputs that do. The outputs `events` and the inputs `messages` form the
        loop within a step. Without `same_step` they are held too.
        """
        inputs = [*messages, *triggers, *readings]
        return {
            "attrs": list(dict.fromkeys([*held, *events, *inputs])),
            "inputs": inputs,
            "trigger": [*triggers, *(messages if self.same_step else ())],
            "non-persistent": list(events) if self.same_step else [],
        }

    def received(self, inputs: Inputs, attribute: str, kind: type[Message]) -> Message | None:
        """The message on an attribute of the root entity, if one came."""
        values = inputs.get(self.root, {}).get(attribute)
        if not values:
            return None
        if len(values) > 1:
            raise InputError(f"{self.sid} takes `{attribute}` from one entity, not {len(values)}.")
        (value,) = values.values()
        return from_message(kind, value, self.scenario.units) if value else None

    def received_spans(self, inputs: Inputs, attribute: str, kind: type[OfSpan]) -> list[OfSpan]:
        """The messages on an attribute of the root entity that cover a span, by sender."""
        values = inputs.get(self.root, {}).get(attribute, {})
        return [values[sender] for sender in sorted(values) if isinstance(values[sender], kind)]

    def _refuse_unread(self, inputs: Inputs) -> None:
        """mosaik lets a connection end at any attribute, also at one that is only an output."""
        for eid, attributes in inputs.items():
            read = self._inputs_of[eid]
            for name, senders in attributes.items():
                if senders and name not in read:
                    remedy = f"Connect to one of its inputs: {', '.join(read)}."
                    raise InputError(
                        f"{min(senders)} is connected to {name} of {self.sid}.{eid}, which is an "
                        f"output. {remedy if read else _NO_INPUTS}"
                    )

    def _load(self) -> Scenario:
        from mosaik_ev.scenario.loading import load_scenario, vary

        source, folder, overrides, tables = self._given
        if "step_size" in tables:
            raise InputError(f'{self.sid} takes no step_size. Give time={{"step_minutes": ...}}.')
        if source is None:
            scenario = load_scenario({"format": 1} | tables, overrides, folder=folder)
        elif isinstance(source, Scenario):
            scenario = vary(source, tables | overrides) if tables or overrides else source
        else:
            scenario = load_scenario(source, tables | overrides, folder=folder)
        if self._checksum is not None and self._checksum != checksum(scenario):
            raise InputError(
                f"{self.sid} read another scenario than the world's. In another process it reads "
                "the files itself: give it the same ones, and change a scenario only by overrides."
            )
        return scenario

    def _with_settled(self, scenario: Scenario) -> Scenario:
        if not self._settled:
            return scenario
        sessions, settled = scenario.fleet.sessions, dict(self._settled)
        if UNIT_SOC in settled:
            soc = np.array(settled.pop(UNIT_SOC), float)
            scenario = replace(scenario, units=scenario.units.at_soc(soc))
        columns = {k: np.array(v, getattr(sessions, k).dtype) for k, v in settled.items()}
        return replace(
            scenario, fleet=replace(scenario.fleet, sessions=replace(sessions, **columns))
        )


def ticks_per_step(scenario: Scenario, time_resolution: float) -> int:
    seconds = scenario.clock.step_seconds
    ticks = round(seconds / time_resolution)
    if not math.isclose(ticks * time_resolution, seconds):
        raise InputError(
            f"A step of {seconds} s is not a multiple of the world's time_resolution, "
            f"{time_resolution:g} s. Change that, or time.step_minutes."
        )
    return ticks


def child(model: str, label: object, **info: Any) -> Child:
    return {"eid": f"{model}-{label}", "type": model, "extra_info": as_json(info)}


def bus_child(scenario: Scenario, position: int) -> Child:
    network = scenario.network
    index = int(network.bus_index[position])
    return child("Bus", index, index=index, name=network.bus_names[position])
