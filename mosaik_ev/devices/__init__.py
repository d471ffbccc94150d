"""The devices: their scenario tables, their physics and their flexibility."""
