"""Examples that ship with the package: scenario folders and plain mosaik scripts."""
