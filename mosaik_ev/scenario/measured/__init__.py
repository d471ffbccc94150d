"""A run that begins in the middle of its horizon, from measured states."""
