"""The devices: their scenario tables, their physics and their flexibility.

Four things are easy to miss in a new `Kind`:

- `Kind.of` fills the fields from the dicts by name and by type, such as `Floats`. So do not import
  `annotations` from `__future__`.
- A field with `per_step` in its metadata becomes a table of steps by units.
- `add_to` is called on one unit at a time, whose fields are then numbers and series. For a
  constraint in every step, `Model.require_rows` is much quicker than `require`.
- The kind also exists with no units, so its methods must accept empty arrays.

Each optional feature needs these methods or attributes:

- For behaviour without a plan (by default it is idle): `left_alone_kw`, `rule_kw`.
- For input checks: `check`, `doubts`.
- For costs, emissions, stored energy or reserve: `costs`, `emitted_kg`, `may_emit`, `stored_kwh`,
  `reserve_kw`.
- For a customer, who pays the tariff and can go unserved: `is_load`, `service`, `unmet_kwh`,
  `withheld_kw`, and `Model.may_lack` in `add_to`.
- For fast planning: `as_batteries`, `fast_path_fields`.
- For plan following and measured states: `follow_kw`, `strays`, `at_soc`.
- For a search by `pareto`: `shifts_load`, `to_keep_kw`.
- For dimming: `dimmed`, `dimmed_kw`, `window_cap_kw`.
- For an inverter: `InverterKeys` in its table, `inverter_ratings`, `capped`; with
  `dispatches_kvar`, `as_batteries` must include the unit.
- For curtailment: `baseline_kw`.
- For switching or grid forming: `is_switched`, `commitment`, `grid_forming`.
- For mosaik entities and observations: `entity`, `columns`, `observed`.
"""
