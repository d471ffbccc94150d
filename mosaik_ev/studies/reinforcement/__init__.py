"""The parts of the study `reinforce`: its catalogue, its linear model and its search."""
