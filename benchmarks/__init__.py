"""mosaik-ev against its peers, on the same inputs. Run `python -m benchmarks`."""
