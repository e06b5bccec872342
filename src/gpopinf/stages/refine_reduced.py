"""The refinement of a reduced model: fit, choose, backtest, calibrate, and pass a verdict."""

from dataclasses import asdict, replace

import numpy as np
import xarray as xr

from gpopinf import limits
from gpopinf.arrays import Array
from gpopinf.core.posterior import Posterior
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.errors import FitError, InputError
from gpopinf.io.clock import Clock
from gpopinf.io.layout import layout_of
from gpopinf.io.series import Trajectory
from gpopinf.io.store import get_json, note, set_json
from gpopinf.rom.backtest import leaves_trajectories_out
from gpopinf.rom.basis.rank import has_signal, ranks_to_try
from gpopinf.rom.calibration import LITTLE_SKILL, Calibration, Spectrum, calibrate
from gpopinf.rom.candidates import Candidate, Search
from gpopinf.rom.filtering.fit import Guess, Problem
from gpopinf.rom.selection import transferred
from gpopinf.rom.units import training_inputs, units_of
from gpopinf.settings import RefineSettings
from gpopinf.stages.common import UNSTABLE_SHARE, driven_trajectories, gp_gains, polynomial_of
from gpopinf.stages.posterior import with_posterior

_FEWEST_HELD_OUT = 3
_FAR_OUTSIDE = 0.5  # of the training range's width


def refine_reduced(start: xr.Dataset, basis: xr.Dataset, settings: RefineSettings) -> xr.Dataset:
    asked, structure = get_json(start, "settings"), polynomial_of(start)
    if start.sizes["sample"] * structure.rank * structure.unknowns > limits.ARRAY_VALUES:
        raise InputError(
            f"refining {structure.unknowns:,} unknowns on {start.sizes['sample']:,} snapshots would exceed the "
            f"limit of {limits.ARRAY_VALUES:,} values. Lower --rank, or use --method paper."
        )
    raw = driven_trajectories(start, start.attrs["until"])
    offset = _input_offset(raw, structure)
    trajectories = [replace(each, signal=replace(each.signal, values=each.signal.values - offset)) for each in raw]
    problem = Problem(
        [replace(each, values=each.values[:, : structure.rank]) for each in trajectories],
        units_of(trajectories, structure.rank, start["slope_estimate"].values),
        settings.integrator,
        "operator" if asked["regularization"] is None else asked["regularization"],
    )
    noise = start["gp_noise"].values[:, : structure.rank].mean(axis=0)
    drift = 0.01 * start["series"].values[:, : structure.rank].var(axis=0) / problem.units.time
    guess = Guess(structure, start["posterior_mean"].values, {}, noise, drift)
    guess = transferred(guess, raw, problem, structure, np.eye(structure.rank))

    energy = np.mean(start["series"].values ** 2, axis=0)
    ranks = ranks_to_try(np.sqrt(energy), structure.rank) if asked["rank"] == "auto" else [structure.rank]
    search = Search(problem, trajectories, noise, start.attrs["until"], start.attrs["stability_margin"], settings.seed)
    candidates = search.candidates(guess, ranks, asked["operators"] is None)
    if not candidates:
        raise FitError("no model could be integrated through the observations. Try a lower --rank.")
    best = candidates[0]
    calibration = calibrate(best, _spectrum(start, basis, energy))
    model = _store(start, best, calibration, offset)
    _explain(model, candidates, asked)
    _judge(model, best, calibration)
    return model


def _input_offset(trajectories: list[Trajectory], structure: Polynomial) -> Array:
    """The inputs' means, where c and A can absorb them. The priors then do not depend on the inputs' origins."""
    absorbs = "c" in structure.operators and "A" in structure.operators
    return training_inputs(trajectories).mean(axis=0) * absorbs


def _without_offset(structure: Polynomial, offset: Array) -> Array:
    """T, (d, d), such that O d(q, u − offset) = O T d(q, u)."""
    matrix = np.eye(structure.width)
    column = {tuple(factors): j for j, factors in enumerate(structure.factors.tolist())}
    for j, (first, second, _) in enumerate(structure.factors.tolist()):
        if first > structure.rank and (mean := offset[first - structure.rank - 1]):
            matrix[j, column[second, 0, 0]] = -mean
    return matrix


def _spectrum(start: xr.Dataset, basis: xr.Dataset, energy: Array) -> Spectrum:
    """A mode's noise is what its GPs cannot follow, but no more than white noise in space could give it."""
    samples = start.sizes["sample"]
    counts = np.bincount(start["sample_trajectory"].values)
    rough = np.where(has_signal(gp_gains(start), samples), counts @ start["gp_noise"].values / samples, energy)
    noise = np.minimum(np.minimum(rough, energy), start.attrs["noise_edge"] ** 2 / samples)
    arrays = [basis[name].values for name in ("basis", "point_variance", "leftover_variance")]
    return Spectrum(arrays[0], energy, noise, arrays[1], arrays[2], [part.points for part in layout_of(start)])


def _store(start: xr.Dataset, best: Candidate, calibration: Calibration, offset: Array) -> xr.Dataset:
    guess, anchors = best.fit.guess, best.anchors
    structure, shift = guess.structure, _without_offset(guess.structure, offset)
    factor = best.fit.factor.reshape(structure.rank, structure.width, -1)
    factor = (shift.T @ factor if offset.any() else factor).reshape(1, structure.unknowns, -1)
    model = start.drop_vars("gamma").isel(state=slice(structure.rank))
    model = with_posterior(model, Posterior((guess.operators @ shift).reshape(1, -1), factor))
    model = model.assign(
        drift=("state", guess.drift, {"long_name": "variance that the model's error adds in unit time"}),
        state_noise=("state", guess.noise),
        anchor_time=("anchor", anchors.times),
        anchor_mean=(
            ("anchor", "state"),
            anchors.mean,
            {"long_name": "smoothed state of the first trajectory"},
        ),
        anchor_sd=(("inner_anchor", "state"), anchors.sd),
        end_factor=(("state", "end_normal"), anchors.end_factor),
        residual_variance=("point", calibration.residual_variance),
        inside_variance=("point", calibration.inside_variance),
        ahead_variance=("point", calibration.ahead_variance),
    )
    model.attrs.update(rank=structure.rank, operators=structure.operators, drift_step=best.problem.step)
    set_json(model, widening=asdict(calibration.widening), precisions=guess.precisions)
    return model


def _explain(model: xr.Dataset, candidates: list[Candidate], asked: dict[str, object]) -> None:
    best, choices = candidates[0], get_json(model, "choices", [])
    structure = best.fit.guess.structure
    tried = ", ".join(f"{each.name}: {each.score:.2g}" for each in candidates)
    if asked["rank"] == "auto" and len(candidates) > 1:
        highest = next(choice for choice in choices if choice.startswith("rank "))
        limit, reason = highest.removeprefix("rank ").split(": ", 1)
        choices[choices.index(highest)] = (
            f"rank {structure.rank}: the best backtest among ranks up to {limit} ({reason})"
        )
    if asked["operators"] is None:
        richer = any(
            each.fit.guess.structure.width > structure.width
            for each in candidates
            if each.fit.guess.structure.rank == structure.rank
        )
        reason = (
            "richer ones backtest no better" if richer else "no richer set that the data can support has more evidence"
        )
        choices.append(f"operators {structure.operators}: {reason}")
    if len(candidates) > 1:
        choices.append(f"backtest scores, lowest best: {tried}")
    set_json(model, choices=choices)


def _judge(model: xr.Dataset, best: Candidate, calibration: Calibration) -> None:
    rank, clock, trajectories = best.fit.guess.structure.rank, Clock.of(model), best.problem.trajectories
    silent = np.flatnonzero(~has_signal(gp_gains(model), model.sizes["sample"])[:rank]) + 1
    weights = np.mean(model["series"].values[:, :rank] ** 2, axis=0)
    lengths = np.exp(np.log(model["gp_length_scale"].values[:, :rank]) @ weights / weights.sum())
    gaps = sum(int(np.sum(np.diff(each.times) > length)) for each, length in zip(trajectories, lengths, strict=True))
    verdict = {
        "backtest": "each trajectory left out"
        if leaves_trajectories_out(trajectories)
        else "the last quarter held out",
        "backtest_error": calibration.error,
        "backtest_coverage": calibration.coverage,
        "unstable_share": best.unstable,
        "modes_without_signal": silent,
        "long_gaps": gaps,
        "length_scale": float(np.median(lengths)),
    }
    set_json(model, verdict=verdict)
    if calibration.error > LITTLE_SKILL:
        note(
            model,
            "warnings",
            f"the model has little or no skill: its backtest error is {calibration.error:.2f}, where predicting the "
            "mean scores 1. The forecast falls back towards the mean, with wide bands. " + _remedy(model, best, gaps),
        )
    if best.unstable > UNSTABLE_SHARE and calibration.widening.trust > 0:
        note(
            model,
            "warnings",
            f"{best.unstable:.0%} of the draws leave the stability bound before {clock.label(model.attrs['until'])}. "
            "Try a lower --rank, fewer --operators, or an earlier --until.",
        )
    if (held_out := sum(len(trial.lead) for trial in best.trials)) < _FEWEST_HELD_OUT:
        note(model, "warnings", f"the backtest had only {held_out} snapshot(s), too few to trust the bands. Add data.")
    if len(silent) and get_json(model, "settings")["rank"] != "auto":
        modes = ", ".join(map(str, silent))
        note(model, "warnings", f"a GP finds no signal in mode {modes}. Lower --rank, or leave it out.")
    widening, centre = calibration.widening, np.median(np.nan_to_num(best.preview), axis=0)
    reach = np.linalg.norm(widening.overshoot(centre, centre[0]), axis=1).max()
    if reach > _FAR_OUTSIDE * np.linalg.norm(np.subtract(widening.high, widening.low)):
        note(
            model,
            "warnings",
            f"by {clock.label(model.attrs['until'])} the forecast is far outside the range of the data, where the "
            "model is untested. Trust it only to an earlier --until, or add data that reach those states.",
        )
    if not best.fit.improved:
        note(model, "warnings", "the fit to trajectories could not improve on its start, which is kept.")


def _remedy(model: xr.Dataset, best: Candidate, gaps: int) -> str:
    if gaps > model.sizes["sample"] / 4:
        return "The snapshots are too sparse or too noisy for how fast the state changes: observe more often."
    if best.floor > 0.8 * best.error:
        return "The state keeps leaving the basis: train on a longer window or more trajectories, or raise --rank."
    return (
        "If the system is forced, give --inputs, or --period for seasons. Otherwise add the variables that its "
        "dynamics depend on, or train on a longer window."
    )
