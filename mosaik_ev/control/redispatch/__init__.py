"""Changing a step's setpoints until its power flow holds. Islands use the same levers."""
