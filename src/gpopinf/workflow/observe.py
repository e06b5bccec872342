"""The stage that turns the truth into observations, by sampling times and adding noise."""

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

# How each system's times are sampled, and how its noise is added. None stands for a user's data.
_OBSERVATION_MODELS = {
    "euler": (sampling.at_random_times, euler.add_noise),
    "heat": (sampling.at_random_times, heat.add_noise),
    "seird": (sampling.each_variable_thinned, seird.add_noise),
    None: (sampling.thinned, sampling.add_relative_noise),
}


def observe(truth: xr.Dataset, settings: ObserveSettings) -> xr.Dataset:
    """Observe each trajectory at m times: the first, the last up to `train_until`, and random ones between them."""
    clock = Clock.of(truth)
    sample, add_noise = _OBSERVATION_MODELS[truth.attrs.get("system")]
    training_count = trajectory_count(truth) - truth.attrs.get("unseen", 0)

    observed_trajectories = []
    for index in range(training_count):
        true_trajectory = trajectory(truth, index)
        times = true_trajectory["time"].values
        end = times[-1] if settings.train_until is None else clock.number(settings.train_until, "train_until")
        if end <= times[0]:
            raise InputError(f"train_until is not after the first time, {clock.label(times[0])}.")

        time_generator = Stream.OBSERVING.generator(settings.seed, index, 0)
        noise_generator = Stream.OBSERVING.generator(settings.seed, index, 1)
        observed = sample(true_trajectory, min(end, times[-1]), settings.m, time_generator)
        if settings.noise:
            observed = add_noise(observed, settings.noise, noise_generator)
        observed_trajectories.append(observed)

    signals = [signal_of(truth, index) for index in range(training_count)]
    observations = assemble(observed_trajectories, clock, input_names(truth), signals)
    observations.attrs.update(settings=truth.attrs["settings"], data_end=float(truth["time"].max()))
    for name in ("reading", "experiments"):
        if name in truth.attrs:
            observations.attrs[name] = truth.attrs[name]
    return stamp(observations, "observations", settings)
