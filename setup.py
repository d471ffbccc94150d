"""Ships grid_models/ and scenarios/ inside the package. All other metadata is in setup.cfg."""

from setuptools import find_packages, setup

DATA_FOLDERS = {"mosaik_ev.grid_models": "grid_models", "mosaik_ev.scenarios": "scenarios"}

setup(
    packages=[*find_packages(include=["mosaik_ev*"]), *DATA_FOLDERS],
    package_dir={"mosaik_ev": "mosaik_ev", **DATA_FOLDERS},
)
