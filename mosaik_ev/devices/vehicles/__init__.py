"""Vehicles, their charging sessions and chargers, and how they travel."""
