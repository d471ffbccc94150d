"""Gymnasium environments on the plant: `gymnasium.make("mosaik_ev.env:Charging-v0", ...)`."""

try:
    import gymnasium
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "mosaik_ev.env needs Gymnasium. Install the extra: pip install 'mosaik-ev[gymnasium]'"
    ) from error

from mosaik_ev.env.single import ChargingEnv
from mosaik_ev.env.vector import ChargingVectorEnv

__all__ = ["ChargingEnv", "ChargingVectorEnv"]

gymnasium.register(
    "Charging-v0", "mosaik_ev.env:ChargingEnv", vector_entry_point="mosaik_ev.env:ChargingVectorEnv"
)
