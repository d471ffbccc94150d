"""From the profiles in a network's `ConstControl`s to its own elements' power in each step."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mosaik_ev.core.arrays import Bools, Floats
from mosaik_ev.core.errors import InputError
from mosaik_ev.core.listing import listed
from mosaik_ev.devices.inputs import Inputs
from mosaik_ev.devices.loads.profiles import Profiles
from mosaik_ev.grid.capability import reactive_limits_mvar
from mosaik_ev.grid.inventory import FEEDING_TABLES
from mosaik_ev.grid.network import KW_PER_MW
from mosaik_ev.grid.saved_profiles import REMEDY, saved_series
from mosaik_ev.io.series import onto_steps


def follow_controllers(
    elements: Profiles, has_profile: Bools, inputs: Inputs
) -> tuple[Profiles, Bools]:
    """Return `elements`, a row for each of `network.own`, with their controllers' profiles.

    Also returns which of them follow a controller. Those in `has_profile` keep the profile that
    they have. Raises `InputError` if a profile cannot be followed through the whole horizon.
    """
    network, own = inputs.network, inputs.network.own
    series = _series_by_element(inputs)
    follows = np.isin(np.arange(len(own)), list(series))
    if (both := follows & has_profile).any():
        text = f"SimBench's profiles replace those in controllers: {listed(own.labels[both])}."
        inputs.notes.warn(network.name, text)
    follows &= ~has_profile
    rows = np.flatnonzero(follows)
    if len(rows) == 0:
        return elements, follows
    sgen_limits = np.full((2, len(network.net.sgen)), np.nan)
    if network.net.user_pf_options.get("enforce_q_lims"):
        sgen_limits[:] = reactive_limits_mvar(network.net, "sgen")
    power = np.zeros((inputs.clock.steps, 2, len(rows)))
    for number, row in enumerate(rows.tolist()):
        table, index = own.table[row], own.index[row]
        values = dict(network.net[table].loc[index]) | series[row]
        q_mvar = 0.0 if table == "gen" else values["q_mvar"]
        if table == "sgen":
            least, most = sgen_limits[:, network.net.sgen.index.get_loc(index)]
            q_mvar = np.fmin(np.fmax(q_mvar, least), most)
        scale = values["scaling"] * KW_PER_MW * (-1 if table in FEEDING_TABLES else 1)
        power[:, 0, number], power[:, 1, number] = values["p_mw"] * scale, q_mvar * scale
    # The peak stands for the element's size, as the saved power is only the last one written.
    peak = np.take_along_axis(power, np.abs(power).argmax(axis=0)[None], axis=0)[0]
    factors = (power / np.where(peak == 0, 1, peak)).reshape(len(power), -1)
    p_kw, q_kvar = elements.p_kw.copy(), elements.q_kvar.copy()
    p_column, q_column = elements.p_column.copy(), elements.q_column.copy()
    p_kw[rows], q_kvar[rows] = peak
    p_column[rows] = elements.factors.shape[1] + np.arange(len(rows))
    q_column[rows] = p_column[rows] + len(rows)
    return replace(
        elements,
        p_kw=p_kw,
        q_kvar=q_kvar,
        p_column=p_column,
        q_column=q_column,
        factors=np.hstack([elements.factors, factors]),
    ), follows


def _series_by_element(inputs: Inputs) -> dict[int, dict[str, Floats]]:
    """By row of `network.own` and by column, the value in each step."""
    network, clock = inputs.network, inputs.clock
    own, row_of = network.own, network.own.row_of
    series: dict[int, dict[str, Floats]] = {}
    lengths = set()
    for label, table, column, indices, stamps, values in saved_series(network):
        used = [(n, row_of[table, i]) for n, i in enumerate(indices) if (table, i) in row_of]
        if not used:
            continue
        in_steps = _in_steps(label, stamps, values[:, [n for n, _ in used]], inputs)
        for (_, row), values_of_row in zip(used, in_steps.T, strict=True):
            if column in series.setdefault(row, {}):
                raise InputError(
                    f"{label} is the second for {column} of {own.labels[row]}. {REMEDY}"
                )
            series[row][column] = values_of_row
        if not isinstance(stamps, pd.DatetimeIndex):
            lengths.add(len(stamps))
    if lengths:
        # More rows than steps can mean that the rows are shorter than a step.
        tell = inputs.notes.warn if max(lengths) > clock.steps else inputs.notes.add
        tell(
            network.name,
            f"The profiles in its controllers have {max(lengths):,} rows and no times. The first "
            f"{clock.steps:,} are used, one for each step of {clock.step_seconds / 60:g} minutes.",
        )
    return series


def _in_steps(label: str, stamps: pd.Index, values: Floats, inputs: Inputs) -> Floats:
    """Rows with times are averaged over each step. Otherwise row 0 is the first step, and so on."""
    clock = inputs.clock
    if not (stamps.is_unique and len(stamps)):
        raise InputError(f"{label} has no rows, or several with the same label. {REMEDY}")
    if isinstance(stamps, pd.DatetimeIndex):
        if stamps.tz is None:
            stamps = stamps.tz_localize(clock.timezone, ambiguous="NaT", nonexistent="NaT")
        if stamps.hasnans or not stamps.is_monotonic_increasing:
            raise InputError(
                f"{label} has times that do not rise, or that a change of the clocks makes "
                "unclear. Sort them, and give them a time zone"
            )
        try:
            return onto_steps(stamps, values, clock)
        except InputError as error:
            raise InputError(f"{label}: {error}") from error
    rows = stamps.get_indexer(pd.RangeIndex(clock.steps))
    missing = (rows < 0) | ~np.isfinite(values[rows]).all(axis=1)
    if missing.any():
        raise InputError(
            f"{label} has no value in row {missing.argmax():,}, and each step needs one of the "
            f"rows 0 to {clock.steps - 1:,}. Change [time], or set own_profiles = false"
        )
    return np.asarray(values[rows])
