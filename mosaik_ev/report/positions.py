"""Where to draw each bus, and each branch's mark."""

import numpy as np

from mosaik_ev.core.arrays import Bools, Floats, Ints

_MOST_CHECKED = 500  # branches; looking for crossings takes their square


def given_positions(xy: Floats, ends: Ints) -> Floats | None:
    """The network's own coordinates, if most buses have them. The rest sit on a neighbour.

    Many test feeders come with a tangle that a program made up, and a tree shows those better.
    """
    known = np.asarray(np.isfinite(xy).all(axis=1))
    if 2 * len(np.unique(xy[known], axis=0)) <= len(xy) and not _all_placed(xy):
        return None
    placed, neighbours = xy.copy(), _neighbours(len(xy), ends)
    reached = np.flatnonzero(known).tolist()
    for bus in reached:
        for other in neighbours[bus]:
            if not known[other]:
                placed[other], known[other] = placed[bus], True
                reached.append(other)
    if not known.all():
        return None
    if _are_degrees(placed):
        placed[:, 0] *= np.cos(np.radians(placed[:, 1].mean()))
        return placed
    return None if len(ends) < min(len(xy), _MOST_CHECKED) and crosses(placed, ends) else placed


def crosses(xy: Floats, ends: Ints) -> bool:
    """Whether any two branches cross between their ends."""
    start, stop = (xy[ends[:, end]] @ [1, 1j] for end in (0, 1))
    sides = [
        ((point - start[:, None]) * (stop - start).conj()[:, None]).imag for point in (start, stop)
    ]
    tolerance = 1e-9 * np.abs(stop - start).max(initial=0) ** 4
    straddles = sides[0] * sides[1] < -tolerance
    return bool((straddles & straddles.T).any())


def tree_positions(count: int, ends: Ints, roots: Ints) -> Floats:
    """Feeders run from left to right, each branch's longest path straight on, with no crossing.

    `ends` are the closed branches. One that closes a loop has no effect on the layout.
    """
    neighbours = _neighbours(count, ends)
    xy, seen = np.zeros((count, 2)), np.zeros(count, dtype=bool)
    free_row = np.zeros(count, dtype=np.int64)  # at each depth
    for root in [*roots.tolist(), *range(count)]:
        if seen[root]:
            continue
        children = _spanning_tree(root, neighbours)
        seen[list(children)] = True
        length = dict.fromkeys(children, 0)
        for bus in reversed(children):
            length[bus] = 1 + max((length[child] for child in children[bus]), default=0)
        waiting = [(root, 0, True)]
        while waiting:
            bus, depth, begins_row = waiting.pop()
            if begins_row:
                path = slice(depth, depth + length[bus])
                row = free_row[path].max()
                free_row[path] = row + 1
            xy[bus] = depth, -row
            longest_last = sorted(children[bus], key=lambda child: (length[child], -child))
            waiting += [(child, depth + 1, child != longest_last[-1]) for child in longest_last]
    return xy


def branch_marks(xy: Floats, ends: Ints, is_transformer: Bools, distance: float) -> Floats:
    """Each branch's middle. On a map a transformer has no length, so its mark stands beside it.

    It stands `distance` away, on the side where the buses and the other marks leave most space.
    """
    marks = np.asarray(xy[ends].mean(axis=1))
    lengths = np.linalg.norm(xy[ends[:, 0]] - xy[ends[:, 1]], axis=1)
    angles = np.arange(12) * np.pi / 6
    around = distance * np.c_[np.cos(angles), np.sin(angles)]
    taken = xy
    for branch in np.flatnonzero(is_transformer & (lengths < distance / 2)):
        places = marks[branch] + around
        # The transformer's own buses are nearer to each place than anything outside this strip.
        near = taken[np.abs(taken[:, 0] - marks[branch, 0]) < 3 * distance]
        across, up = places.T[:, :, None] - near.T[:, None]
        space = np.sqrt((across**2 + up**2).min(axis=1))
        marks[branch] = places[space.round(6).argmax()]
        taken = np.vstack([taken, marks[branch]])
    return marks


def _spanning_tree(root: int, neighbours: list[list[int]]) -> dict[int, list[int]]:
    """Each bus's children, breadth first."""
    children: dict[int, list[int]] = {root: []}
    order = [root]
    for bus in order:
        for other in neighbours[bus]:
            if other not in children:
                children[bus].append(other)
                children[other] = []
                order.append(other)
    return children


def _neighbours(count: int, ends: Ints) -> list[list[int]]:
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for one, other in ends.tolist():
        neighbours[one].append(other)
        neighbours[other].append(one)
    return neighbours


def _all_placed(xy: Floats) -> bool:
    """Substations put many buses on one spot, but one spot for all says nothing."""
    return bool(np.isfinite(xy).all() and len(np.unique(xy, axis=0)) ** 2 > len(xy))


def _are_degrees(xy: Floats) -> bool:
    """Longitude and latitude: within the globe, and close together far from the origin."""
    inside = (np.abs(xy) <= [180, 85]).all()
    return bool(inside and np.ptp(xy, axis=0).max() < 0.2 * np.abs(xy[:, 1]).min())
