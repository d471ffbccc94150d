"""What a run does to the assets: voltage quality, overloads, and ageing."""
