"""Truth → observations: sample times, and add noise."""

import xarray as xr

from gpopinf.core.posterior import Stream
from gpopinf.reading.observations.inputs import input_names, signal_of
from gpopinf.reading.observations.observations import assemble, trajectory, trajectory_count
from gpopinf.reading.parsing.clock import Clock
from gpopinf.runtime.errors import InputError
from gpopinf.settings import ObserveSettings
from gpopinf.storage.store import stamp
from gpopinf.workflow import sampling
from gpopinf.workflow.reproduction.systems import euler, heat, seird


def observe(truth: xr.Dataset, settings: ObserveSettings) -> xr.Dataset:
    """m times per trajectory: the first, the last up to `train_until`, and random ones between."""
    clock = Clock.of(truth)
    sample, add_noise = {
        "euler": (sampling.at_random_times, euler.add_noise),
        "heat": (sampling.at_random_times, heat.add_noise),
        "seird": (sampling.each_variable_thinned, seird.add_noise),
        None: (sampling.thinned, sampling.add_relative_noise),
    }[truth.attrs.get("system")]
    count = trajectory_count(truth) - truth.attrs.get("unseen", 0)
    pieces = []
    for k in range(count):
        whole = trajectory(truth, k)
        times = whole["time"].values
        end = times[-1] if settings.train_until is None else clock.number(settings.train_until, "train_until")
        if end <= times[0]:
            raise InputError(f"train_until is not after the first time, {clock.label(times[0])}.")
        for_times, for_noise = (Stream.OBSERVING.generator(settings.seed, k, use) for use in range(2))
        piece = sample(whole, min(end, times[-1]), settings.m, for_times)
        pieces.append(add_noise(piece, settings.noise, for_noise) if settings.noise else piece)
    observations = assemble(pieces, clock, input_names(truth), [signal_of(truth, k) for k in range(count)])
    observations.attrs.update(settings=truth.attrs["settings"], data_end=float(truth["time"].max()))
    observations.attrs |= {name: truth.attrs[name] for name in ("reading", "experiments") if name in truth.attrs}
    return stamp(observations, "observations", settings)
