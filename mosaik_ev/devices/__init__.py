"""Physics, in numpy: batteries, chargers, travel behaviour, generators."""
