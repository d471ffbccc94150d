"""Where the shipped networks and examples are, in a wheel and in a checkout."""

from pathlib import Path


def _folder(name: str) -> Path:
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


GRID_MODELS = _folder("grid_models")
SCENARIOS = _folder("scenarios")
