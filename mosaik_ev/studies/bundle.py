"""A scenario with all of its files, for a machine or a folder that has none of them."""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w

from mosaik_ev.core.errors import InputError
from mosaik_ev.io.keys import named_path
from mosaik_ev.io.objects import ObjectName, object_hashes, texts_in
from mosaik_ev.scenario.input_files import strategy_file
from mosaik_ev.scenario.model import Scenario
from mosaik_ev.studies.own_code import code_hashes

SCENARIO_FILE = "scenario.toml"


@dataclass(frozen=True)
class Bundle:
    document: Mapping[str, Any]
    files: Mapping[str, bytes]  # by path, relative to the scenario file
    renamed: Mapping[str, str]  # paths that led out of the scenario's folder, and their new names
    code: tuple[str, ...] = ()  # the hashes of the modules behind the user's strategies

    @classmethod
    def of(cls, scenario: Scenario, variants: Iterable[Scenario] = ()) -> "Bundle":
        """Pack a scenario, and the files that its `variants` read as well."""
        source = scenario.source
        if not source.document:
            raise InputError(
                "A study varies a scenario's keys. Make the scenario by load_scenario."
            )
        read: dict[Path, str] = {}
        texts: dict[str, None] = {}
        for each in (scenario, *variants):
            read |= {path.resolve(): digest for path, digest in each.source.files.items()}
            texts |= dict.fromkeys(texts_in(each.source.document))
        files: dict[str, bytes] = {}
        renamed: dict[str, str] = {}
        for text in texts:
            written, path = _named_file(text, source.folder, read)
            if path is None:
                continue
            data, name = _unchanged(path, read.get(path)), Path(written).as_posix()
            outside = Path(name).anchor or ".." in Path(name).parts or name.startswith("~")
            if outside or name == SCENARIO_FILE:
                name = f"inputs/{hashlib.sha256(data).hexdigest()[:8]}/{path.name}"
                renamed[text] = name + text[len(written) :]
            files[name] = data
        return cls(source.document, files, renamed, tuple(code_hashes(texts, source.folder)))

    def localised(self, value: Any) -> Any:
        """`value`, with every path in it pointing into the bundle."""
        if isinstance(value, str):
            return self.renamed.get(value, value)
        if isinstance(value, Mapping):
            return {key: self.localised(inner) for key, inner in value.items()}
        if isinstance(value, list | tuple):
            return [self.localised(inner) for inner in value]
        return value

    def contents(self, without: Iterable[str] = ()) -> dict[str, bytes]:
        """Every file of a self-contained scenario folder, `without` some top-level tables.

        Tables and nets in memory become files. A strategy object leaves only its name.
        """
        document = self._document(without)
        files, renamed = dict(self.files), dict(self.renamed)
        for text in texts_in(document):
            if isinstance(text, ObjectName) and text.kind != "strategy":
                name, data = _as_file(text)
                renamed[text] = f"inputs/{text.sha256[:8]}/{name}"
                files[renamed[text]] = data
        document = replace(self, renamed=renamed).localised(document)
        return {**files, SCENARIO_FILE: tomli_w.dumps(document).encode()}

    def fingerprint(self, without: Iterable[str] = ()) -> str:
        hashes = {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items()}
        return digest([self._document(without), hashes, self.code])

    def _document(self, without: Iterable[str]) -> dict[str, Any]:
        left_out = set(without)
        return {key: value for key, value in self.document.items() if key not in left_out}


def scenario_folder(scenario: Scenario, without: Iterable[str] = ()) -> dict[str, bytes]:
    """Return the files of a study's subfolder `scenario`, `without` some top-level tables."""
    contents = Bundle.of(scenario).contents(without)
    return {f"scenario/{name}": data for name, data in contents.items()}


def digest(value: Any) -> str:
    text = json.dumps([value, object_hashes(value)], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def unpack(contents: Mapping[str, bytes], folder: Path) -> None:
    for name, data in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


def _as_file(given: ObjectName) -> tuple[str, bytes]:
    if given.kind == "table":
        return "table.parquet", given.value.data
    import pandapower

    return "network.json", pandapower.to_json(given.value).encode()


def _named_file(text: str, folder: Path, read: Mapping[Path, str]) -> tuple[str, Path | None]:
    """The part of a text that is a path, and the input file there. Most texts name none."""
    place = text.rpartition(":")[0]
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        if place.endswith(".py"):  # a strategy, which is read only as a run begins
            return place, strategy_file(place, folder)
        posix = text.replace("\\", "/")
        if (path := named_path(folder, text).resolve()) in read:
            return posix, path
    return text, None


def _unchanged(path: Path, sha256: str | None) -> bytes:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} can no longer be read: {error.strerror}.") from None
    if sha256 not in (None, hashlib.sha256(data).hexdigest()):
        raise InputError(f"{path} has changed since it was read. Load the scenario again.")
    return data
