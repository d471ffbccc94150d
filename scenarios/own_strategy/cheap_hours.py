"""A strategy of your own: charge in the cheapest steps that are left before each departure."""

import numpy as np

from mosaik_ev import Observation


class CheapHours:
    def decide(self, seen: Observation) -> np.ndarray:
        power_kw = seen.urgent_kw  # what cannot wait
        for vehicle in np.flatnonzero(seen.present):
            steps_left = int(np.ceil(seen.hours_left[vehicle] / seen.step_hours))
            cheaper_steps = (seen.import_price[:steps_left] < seen.import_price[0]).sum()
            full_kw = seen.max_charge_kw[vehicle]
            # Buy now what the cheaper steps to come cannot deliver.
            rest_kw = seen.needed_kwh[vehicle] / seen.step_hours - cheaper_steps * full_kw
            power_kw[vehicle] = max(power_kw[vehicle], min(rest_kw, full_kw))
        return power_kw
