"""The devices and the network, stepped by one pure function: `Plant.step`."""
