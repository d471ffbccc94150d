"""Many things in one short message."""

from collections.abc import Iterable


def listed(items: Iterable[object], most: int = 12) -> str:
    """The first few, and how many more there are."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(str(item) for item in items[:most]) + more
