"""Buses, branches and reinforcement measures as GeoJSON (RFC 7946), for a GIS."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mosaik_ev.core.errors import InputError
from mosaik_ev.results.files import as_json
from mosaik_ev.run_results import Results
from mosaik_ev.studies.result import Study

Feature = dict[str, Any]
Places = Mapping[int, list[float]]  # by bus


def features(results: Results | Study, crs: str | None = None) -> bytes:
    """Return a feature for each bus, branch and measure. The property `layer` says which it is.

    Coordinates are written as the network has them. `crs`, such as "EPSG:25832", names their system
    if they are not longitude and latitude. Raises `InputError` if no bus has coordinates.
    """
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if crs is not None:
        if not (code := re.fullmatch(r"(?i:EPSG:)?([0-9]{4,6})", crs)):
            raise InputError(f"The crs {crs!r} is no EPSG code. Write it like EPSG:25832.")
        urn = f"urn:ogc:def:crs:EPSG::{code[1]}"
        collection["crs"] = {"type": "name", "properties": {"name": urn}}
    found = list(_of_study(results) if isinstance(results, Study) else _of_run(results, {}))
    shapes = [feature["geometry"] for feature in found if feature["geometry"]]
    points = np.array([shape["coordinates"] for shape in shapes if shape["type"] == "Point"])
    if not len(points):
        raise InputError(
            "No bus has coordinates, so there is nothing to put on a map. Give the network's buses "
            "a `geo` column, and run it again."
        )
    if crs is None and (np.abs(points) > [180, 90]).any():
        raise InputError(
            "The buses' coordinates are not longitude and latitude. Name their system with --crs, "
            "such as --crs EPSG:25832."
        )
    text = json.dumps(as_json(collection | {"features": found}), ensure_ascii=False)
    return text.encode(errors="backslashreplace")


def _of_study(study: Study) -> Iterator[Feature]:
    if study.kind == "reinforce":
        yield from _of_reinforced(study)
        return
    if not study.runs:
        remedy = "Set compare.keep_results = true" if study.kind == "compare" else "Export a run"
        raise InputError(f"This study keeps no run, so it has no network to draw. {remedy}.")
    trials = study["elements"].set_index("element") if study.kind == "outages" else None
    for name, results in study.runs.items():
        yield from _of_run(results, {"run": name}, trials)


def _of_run(
    results: Results, labels: Mapping[str, str], outages: pd.DataFrame | None = None
) -> Iterator[Feature]:
    buses, branches = results.table("buses"), results.table("branches")
    if "transformers" in results.table_names:  # earlier releases wrote neither of these two
        heat = results.table("transformers").set_index("element")
        branches = branches.join(heat[["hot_spot_celsius", "ageing_hours"]], on="element")
        weeks = results.table("voltage_quality")
        order = weeks["verdict"].map({"fail": 0, "": 1, "pass": 2}).argsort()
        worst = weeks.iloc[order].drop_duplicates("bus").set_index("bus")["verdict"]
        buses = buses.assign(en_50160=buses["bus"].map(worst))
    if outages is not None:
        branches = branches.join(outages.add_prefix("outage_"), on="element")
    yield from _of_network(buses, branches, labels)


def _of_reinforced(study: Study) -> Iterator[Feature]:
    for network, case in study["buses"][["network", "case"]].drop_duplicates().to_numpy():
        buses, branches, measures = (
            table[(table["network"] == network) & (table["case"] == case)]
            for table in (study["buses"], study["branches"], study["measures"])
        )
        yield from _of_network(buses, branches, {})
        places, ends = _places(buses), branches.set_index("element")[["from_bus", "to_bus"]]
        for row in measures.to_dict("records"):
            # A measure for the whole network has no place.
            at = ends.loc[row["element"]].tolist() if row["element"] in ends.index else []
            yield _feature("measure", row, at, places)


def _of_network(
    buses: pd.DataFrame, branches: pd.DataFrame, labels: Mapping[str, str]
) -> Iterator[Feature]:
    places = _places(buses)
    for row in buses.drop(columns=["x", "y"]).to_dict("records"):
        yield _feature("bus", {**labels, **row}, [row["bus"]], places)
    for row in branches.to_dict("records"):
        yield _feature("branch", {**labels, **row}, [row["from_bus"], row["to_bus"]], places)


def _places(buses: pd.DataFrame) -> Places:
    known = buses.dropna(subset=["x", "y"])
    return dict(zip(known["bus"].tolist(), known[["x", "y"]].to_numpy().tolist(), strict=True))


def _feature(layer: str, row: Mapping[str, Any], buses: list[int], places: Places) -> Feature:
    """A branch whose ends are in one place, as a transformer's often are, is a point."""
    geometry: Feature | None = None
    if buses and all(bus in places for bus in buses):
        points = [places[bus] for bus in buses]
        geometry = {"type": "LineString", "coordinates": points}
        if points[0] == points[-1]:
            geometry = {"type": "Point", "coordinates": points[0]}
    known = {key: None if pd.isna(value) or value == "" else value for key, value in row.items()}
    return {"type": "Feature", "geometry": geometry, "properties": {"layer": layer, **known}}
