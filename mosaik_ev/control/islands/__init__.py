"""Island operation: the grid-forming unit, the devices that support it, and load shedding."""
