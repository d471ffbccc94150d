"""The least bill for every owner, where no constraint couples the vehicles."""

import time
from dataclasses import replace

import numpy as np

from mosaik_ev.optimization.accuracy import allowed_gap
from mosaik_ev.optimization.decomposition.plans import make_plan
from mosaik_ev.optimization.decomposition.responses import Responses
from mosaik_ev.optimization.decomposition.scope import GaveUp
from mosaik_ev.optimization.decomposition.stationary import out_of_reach
from mosaik_ev.optimization.decomposition.units import lay_out, uncontrolled_kw
from mosaik_ev.optimization.plan import Plan, SolverReport
from mosaik_ev.optimization.problem import Problem


def least_bills(problem: Problem) -> Plan:
    """Plan each battery at its own tariff. Of equally cheap steps, it charges in the earliest."""
    began, fleet = time.monotonic(), problem.fleet
    units, _ = lay_out(problem)
    tariffs = [terms.tariff for terms in problem.fleets]
    buy = np.concatenate([*(tariff.import_price for tariff in tariffs), problem.customer_price])
    sell = np.concatenate([*(tariff.export_price for tariff in tariffs), np.zeros(fleet.steps)])
    of_units = (
        len(tariffs) * fleet.steps + np.arange(len(units.cell) - len(fleet.slots)) % fleet.steps
    )
    cell = np.r_[
        fleet.sessions.fleet[fleet.slots.session] * fleet.steps + fleet.slots.step, of_units
    ]
    with Responses(replace(units.with_wear(0), cell=cell), len(buy)) as responses:
        cheapest = responses.cheapest(buy, sell)
        responses.unmix(cheapest, buy, sell)
    if cheapest.mixed.any():
        raise GaveUp("a vehicle has too many ways to alternate between buying and selling")
    bill = buy[cell] @ cheapest.power_kw.clip(0) + sell[cell] @ cheapest.power_kw.clip(max=0)
    at_once = float(buy[cell] @ uncontrolled_kw(problem, units))
    report = SolverReport(
        path="decomposition",
        reason="each vehicle is planned on its own",
        solver="dynamic programming",
        status="optimal",
        objective=float(bill) * fleet.step_hours,
        gap=0.0,
        proven=True,
        seconds=time.monotonic() - began,
        allowed=allowed_gap(problem, bill * fleet.step_hours, at_once * fleet.step_hours),
    )
    return replace(make_plan(problem, cheapest.power_kw, report), given_up=out_of_reach(problem))
