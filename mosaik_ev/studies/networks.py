"""The list of networks on which a study is repeated, each in place of the scenario's own."""

import contextlib
import fnmatch
import glob
import hashlib
import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from pydantic import Field

from mosaik_ev.core.errors import InputError
from mosaik_ev.grid.files import MAX_FILE_BYTES
from mosaik_ev.grid.library import simbench_codes
from mosaik_ev.io.keys import named_path
from mosaik_ev.io.objects import ObjectName
from mosaik_ev.io.schema import Name
from mosaik_ev.scenario.loading import vary
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.cases import Case, CaseSettings

NETWORK_KEY = "grid.network"
_SIMBENCH_PATTERN = re.compile(r"\d+-[^/\\]*")


class NetworksSettings(CaseSettings):
    networks: list[Name] = Field(
        [],
        description="The networks to study instead of the scenario's: names, files, or patterns "
        "with `*`.",
    )


@dataclass(frozen=True)
class PackedNetwork:
    """A network as a job carries it. A changed file thus outdates only its own saved runs."""

    source: str  # a library's name for it, a net in memory, or the name of its file
    sha256: str = ""
    data: bytes | None = field(default=None, repr=False)

    @contextlib.contextmanager
    def applied(self, scenario: Scenario) -> Iterator[Scenario]:
        """Yield the scenario on this network. Raises `InputError` if they do not fit."""
        if self.data is None:
            yield vary(scenario, {NETWORK_KEY: self.source})
            return
        with tempfile.TemporaryDirectory(prefix="mosaik-ev-") as folder:
            Path(folder, self.source).write_bytes(self.data)
            yield vary(scenario, {NETWORK_KEY: str(Path(folder, self.source))})


@dataclass(frozen=True)
class ListedNetwork:
    name: str  # in the study's tables
    source: str  # as `grid.network` would have it
    file: Path | None = None

    def packed(self) -> PackedNetwork:
        """A file that cannot be read is left to its job, whose error then names it."""
        if isinstance(self.source, ObjectName):
            return PackedNetwork(self.source, self.source.sha256)
        with contextlib.suppress(OSError):
            if self.file is not None and self.file.stat().st_size <= MAX_FILE_BYTES:
                data = self.file.read_bytes()
                return PackedNetwork(self.file.name, hashlib.sha256(data).hexdigest(), data)
        return PackedNetwork(self.source)


def list_networks(
    scenario: Scenario, settings: NetworksSettings, cases: Iterable[Case], table: str
) -> list[ListedNetwork]:
    """Expand the patterns, and give each network a name of its own. None of them is read yet."""
    if settings.networks and any(NETWORK_KEY in case.overrides for case in cases):
        raise InputError(
            f"[{table}] a variant sets the network, and so does `networks`. Remove one of them."
        )
    folder = scenario.source.folder
    found = dict.fromkeys(
        (source, _file(source, folder))
        for text in settings.networks
        for source in _matches(text, folder, table)
    )
    files = [file for _, file in found if file is not None]
    home = os.path.commonpath([file.parent for file in files]) if files else ""
    names = distinct_names(
        PurePosixPath(*file.relative_to(home).parts).with_suffix("").as_posix()
        if file is not None
        else str(
            source.value.get("name") or "network" if isinstance(source, ObjectName) else source
        )
        for source, file in found
    )
    return [ListedNetwork(name, *place) for name, place in zip(names, found, strict=True)]


def with_sources(settings: NetworksSettings, networks: list[ListedNetwork]) -> NetworksSettings:
    """Put the matches in place of the patterns, so that no result replaces one of those files."""
    return settings.model_copy(update={"networks": [network.source for network in networks]})


def file_names(names: Iterable[str]) -> list[str]:
    """Return a distinct name for a file or folder for each of these."""
    return distinct_names(re.sub(r"[^\w.-]+", "_", name).strip("._")[:80] or "_" for name in names)


def distinct_names(names: Iterable[str]) -> list[str]:
    """Number the names that would otherwise be the same, also where case does not count."""
    taken: Counter[str] = Counter()
    result = []
    for name in names:
        own = name
        while taken[own.lower()]:
            taken[name.lower()] += 1
            own = f"{name}-{taken[name.lower()]}"
        taken[own.lower()] += 1
        result.append(own)
    return result


def _matches(text: str, folder: Path, table: str) -> list[str]:
    if isinstance(text, ObjectName) or not re.search(r"[*?]", text):
        return [text]
    pattern = os.path.expanduser(text.replace("\\", "/"))  # noqa: PTH111
    paths = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    found = [path for path in paths if (folder / path).is_file()]
    if not found and _SIMBENCH_PATTERN.fullmatch(text):
        found = fnmatch.filter(simbench_codes(text), text)
    if not found:
        raise InputError(
            f"[{table}] networks: no file or SimBench code matches {text!r}. "
            "Paths start at the scenario file."
        )
    return sorted(found)


def _file(source: str, folder: Path) -> Path | None:
    path = named_path(folder, source)
    is_file = not isinstance(source, ObjectName) and os.path.isfile(path)  # noqa: PTH113
    return Path(os.path.abspath(path)) if is_file else None  # noqa: PTH100
