"""When not every battery can be served: who goes without, and how much."""
