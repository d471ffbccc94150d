"""mosaik-ev against its peers, on the same inputs. Run `python -m benchmarks`.

`--peer-python` names a Python that already has `benchmarks/requirements.txt`.

- The single-bus fleets and the city are seeded V2G vehicles that park overnight, in 96 steps a day.
- `features.py` lists each feature's keys. Its 10,000 cars are on the same feeder with ten times its
  lines, loads and units. A network with more buses that have vehicles takes longer.
- The row of automatic taps leaves out loading the network and mosaik.
- The row per phase is a whole `optimal` run with its recheck.
- `rolling` plans again only when a vehicle comes or goes, or hourly while it holds a margin.
- The week of `reinforce` is the example's, with a car at each bus that has a load. Its peer, in
  `rule.py`, relieves overloads and then splits feeders, at the same costs. The 5,000 cars arrive in
  one evening on `1-MVLV-rural-all-0-sw`.
- SustainGym uses ECOS in place of the commercial MOSEK. With pandas 2 in place of the 3 that PyPSA
  needs, it runs 1.5 to 2 times as fast.
"""
