"""Plans as genomes for NSGA-II: a type, a place and a number of units for each of some sites."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.core.crossover import Crossover
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.mutation import Mutation
from pymoo.core.repair import Repair
from pymoo.core.sampling import Sampling

from mosaik_ev.core.arrays import Bools, Floats, Ints
from mosaik_ev.studies.siting.catalogue import Catalogue, Layout, layout_of

TYPE, PLACE, UNITS = range(3)
_CREEP = 0.1  # the deviation of a small change in the units, as a share of the most
_JUMP_CHANCE = 0.3  # that a change in the units is a fresh draw instead


@dataclass(frozen=True, eq=False)
class Encoding:
    """Genes are plans by sites by (type, place, units). A place counts its type's own buses."""

    buses: list[Ints]
    max_units: Ints
    sites: int

    @classmethod
    def of(cls, catalogue: Catalogue) -> "Encoding":
        buses = [catalogue.buses(number) for number in range(len(catalogue.candidates))]
        max_units = np.array([candidate.max_units for candidate in catalogue.candidates])
        return cls(buses, max_units, min(catalogue.settings.max_sites, sum(map(len, buses))))

    @property
    def places(self) -> Ints:
        return np.array([len(buses) for buses in self.buses])

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        most = [len(self.buses) - 1.0, self.places.max() - 1.0, self.max_units.max()]
        return np.zeros(3 * self.sites), np.tile(most, self.sites)

    def genes(self, genomes: Any) -> Ints:
        return np.array(genomes, dtype=np.int64).reshape(-1, self.sites, 3)

    def layouts(self, genomes: Any) -> list[Layout]:
        return [
            layout_of((kind, int(self.buses[kind][place]), units) for kind, place, units in sites)
            for sites in self.genes(genomes).tolist()
        ]

    def drawn(self, count: int, random: np.random.Generator) -> Ints:
        kind = random.integers(len(self.buses), size=(count, self.sites))
        place, units = random.integers(self.places[kind]), random.integers(self.max_units[kind] + 1)
        return np.stack([kind, place, units], axis=-1)

    def repaired(self, genes: Ints) -> Ints:
        """Repair genes: keep them within their type's limits, sort the sites, and empty repeats."""
        kind = genes[..., TYPE]
        genes[..., PLACE] %= self.places[kind]
        genes[..., UNITS] = genes[..., UNITS].clip(0, self.max_units[kind])
        order = np.lexsort((-genes[..., UNITS], genes[..., PLACE], kind))
        genes = np.take_along_axis(genes, order[..., None], axis=1)
        again = (genes[:, 1:, :UNITS] == genes[:, :-1, :UNITS]).all(axis=-1)
        genes[:, 1:, UNITS][again] = 0
        return genes


def operators(
    encoding: Encoding, scored: set[Layout], crossover: float, mutation: float | None
) -> dict[str, Any]:
    """The arguments of pymoo's NSGA2. No plan in `scored`, which the caller fills, comes again."""
    return {
        "sampling": _SiteSampling(encoding),
        "crossover": _SiteCrossover(encoding, crossover),
        "mutation": _SiteMutation(
            encoding, 1 / (3 * encoding.sites) if mutation is None else mutation
        ),
        "repair": _SiteRepair(encoding),
        "eliminate_duplicates": _NewPlans(encoding, scored),
    }


class _SiteSampling(Sampling):  # type: ignore[misc]
    def __init__(self, encoding: Encoding) -> None:
        super().__init__()
        self.encoding = encoding

    def _do(self, problem: Any, n_samples: int, *_: Any, random_state: Any, **__: Any) -> Ints:
        genes = self.encoding.drawn(n_samples, random_state)
        # From building nothing to building much, so that the first front already spans the costs.
        sizes = np.linspace(0, 2, n_samples)[:, None]
        genes[..., UNITS] = np.rint(genes[..., UNITS] * sizes)
        return genes.reshape(n_samples, -1)


class _SiteCrossover(Crossover):  # type: ignore[misc]
    """Parents exchange whole sites. Types and buses have no order, so they cannot be blended."""

    def __init__(self, encoding: Encoding, probability: float) -> None:
        super().__init__(n_parents=2, n_offsprings=2, prob=probability)
        self.encoding = encoding

    def _do(self, problem: Any, parents: Any, *_: Any, random_state: Any, **__: Any) -> Ints:
        first, second = (self.encoding.genes(parent) for parent in parents)
        swapped = random_state.random((*first.shape[:2], 1)) < 0.5
        children = [np.where(swapped, second, first), np.where(swapped, first, second)]
        return np.reshape(children, parents.shape)


class _SiteMutation(Mutation):  # type: ignore[misc]
    def __init__(self, encoding: Encoding, probability: float) -> None:
        super().__init__(prob=1.0)
        self.encoding, self.probability = encoding, probability

    def _do(self, problem: Any, genomes: Any, *_: Any, random_state: Any, **__: Any) -> Ints:
        genes = self.encoding.genes(genomes)
        fresh = self.encoding.drawn(len(genes), random_state)
        creep = random_state.normal(0, _CREEP * self.encoding.max_units[genes[..., TYPE]])
        nearby = genes[..., UNITS] + np.sign(creep) * np.ceil(np.abs(creep))
        jumps = random_state.random(creep.shape) < _JUMP_CHANCE
        fresh[..., UNITS] = np.where(jumps, fresh[..., UNITS], nearby)
        changes = random_state.random(genes.shape) < self.probability
        return np.where(changes, fresh, genes).reshape(len(genes), -1)


class _SiteRepair(Repair):  # type: ignore[misc]
    def __init__(self, encoding: Encoding) -> None:
        super().__init__()
        self.encoding = encoding

    def _do(self, problem: Any, genomes: Any, **_: Any) -> Ints:
        return self.encoding.repaired(self.encoding.genes(genomes)).reshape(len(genomes), -1)


class _NewPlans(DuplicateElimination):  # type: ignore[misc]
    def __init__(self, encoding: Encoding, scored: set[Layout]) -> None:
        super().__init__()
        self.encoding, self.scored = encoding, scored

    def _do(self, plans: Any, others: Any, is_duplicate: Bools) -> Bools:
        taken = set() if others is None else set(self.encoding.layouts(others.get("X")))
        for row, layout in enumerate(self.encoding.layouts(plans.get("X"))):
            is_duplicate[row] = layout in taken or layout in self.scored
            taken.add(layout)
        return is_duplicate
