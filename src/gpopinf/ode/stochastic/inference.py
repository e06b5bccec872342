"""The unknowns of an ODE with process noise, together with the sizes of both kinds of noise.

Few measurements cannot say how much of their scatter is of which kind, so the intervals integrate over that.
"""

from dataclasses import replace

import numpy as np

from gpopinf.core.findings import Finding
from gpopinf.core.posterior import Stream
from gpopinf.ode.equations.solver import ode_control
from gpopinf.ode.estimate.diagnosis import POOR_FIT, relative_miss
from gpopinf.ode.estimate.evidence import Evidence
from gpopinf.ode.estimate.importance import mode_of, resampled, weighted_draws
from gpopinf.ode.estimate.laplace import Optimum
from gpopinf.ode.estimate.likelihood import POISSON_SIZE
from gpopinf.ode.estimate.sampled import KEPT_DRAWS, SampledEstimate
from gpopinf.ode.estimate.trajectory_fit import show_best
from gpopinf.ode.stochastic.system import NoisyExperiment, diffusion
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import FitError
from gpopinf.runtime.progress import report

# Which of the sizes (a, b) in the variance a² + b² y² each kind of measurement has.
_PARTS = {
    "auto": (0, 1),
    "constant": (0,),
    "equal": (0,),
    "log-normal": (0,),
    "proportional": (1,),
    "negative-binomial": (1,),
}
_ROUNDS = 3  # of finding the best unknowns, and smoothing the reference path under them
_WEAK = 3.0  # the sd, in u, of a prior that only keeps the posterior proper
_NODES, _TRIALS = 60_000, (600, 2500)  # filtered in all; and the fewest and the most trial values of the unknowns
_AT_ONCE = 250
_FEWEST_EFFECTIVE = 25
_GAPS_OF_MEMORY = 1.5  # in which the process noise is first taken to make up the residuals


class _Posterior:
    """Of u: the unknowns, in logarithms if they are positive and else beside their size; then each log size."""

    def __init__(self, optimum: Optimum) -> None:
        self.problem = problem = optimum.noise.likelihood.problem
        parsed, x, r = problem.ode.parsed, optimum.x, len(problem.state_size)
        control = ode_control(problem.state_size, problem.span, problem.integrator)
        self.experiments = [
            NoisyExperiment(each, course, control, problem.kinds, x)
            for each, course in zip(problem.experiments, problem.courses, strict=True)
        ]
        self._logged, self._unit = problem.lower >= 0, np.maximum(np.abs(x), 0.05 * problem.scale)
        self.start = np.where(self._logged, 0.0, x / self._unit)
        misses = problem.values - optimum.predictions
        shares = np.sqrt(np.bincount(problem.column, misses**2) / np.bincount(problem.column)) / problem.column_size
        shares = shares.clip(1e-6, 1)
        rate = np.sqrt(len(np.unique(problem.elapsed)) / problem.span / _GAPS_OF_MEMORY) * shares.mean()
        slots: dict[object, Array] = {}  # each size's typical value, where it stands among the states and the columns
        for state in map(parsed.states.index, parsed.spec.process_noise):
            for part in (0, 1):
                table = slots.setdefault((state, part), np.zeros((2, r + len(shares))))
                table[part, state] = rate * (1 if part else problem.state_size[state])
        for column, kind in enumerate(problem.kinds):
            for part in _PARTS.get(kind, ()):
                table = slots.setdefault(
                    kind if kind == "equal" else (r + column, part), np.zeros((2, r + len(shares)))
                )
                table[part, r + column] = shares[column] * (
                    1 if part or kind == "log-normal" else problem.column_size[column]
                )
        if "equal" in slots:
            slots["equal"] = (slots["equal"] > 0) * slots["equal"].max()
        self._typical = np.array(list(slots.values()))
        self.start = np.append(self.start, np.full(len(slots), -0.7))

    def split(self, u: Array) -> tuple[Array, Array, Array]:
        """x, (n, unknowns); the process noise's sizes, (n, 2, r); and the measurements', (n, 2, columns)."""
        own, logs = np.split(u, [len(self._unit)], axis=1)
        x = self._unit * np.where(self._logged, np.exp(own.clip(-30, 30)), own)
        process, noise = np.split(
            np.tensordot(np.exp(logs.clip(-15, 10)), self._typical, 1), [len(self.problem.state_size)], 2
        )
        return x.clip(self.problem.lower, self.problem.upper), process, noise

    def log_likelihood(self, u: Array) -> Array:
        """(n,)."""
        totals = []
        for batch in np.array_split(u, 1 + len(u) // _AT_ONCE):
            x, process, noise = self.split(batch)
            totals.append(sum(each.passes(each.linearised(x, process), noise)[0] for each in self.experiments))
        return np.concatenate(totals)

    def log_density(self, u: Array) -> Array:
        """Each size has a half-Cauchy prior about its typical value.

        A state's process noise was declared, so the prior fades where both its sizes are near zero.
        """
        (x, *_), count = self.split(u), len(self._unit)
        inside = np.where(self._logged, np.log(np.abs(x / self._unit) + 1e-300), x / self._unit)
        squares = ((u - self.start)[:, :count] / _WEAK) ** 2 + (1e2 * (u[:, :count] - inside)) ** 2
        prior = np.sum(u[:, count:] - np.logaddexp(0, 2 * u[:, count:]), axis=1)
        of_states = u[:, count : count + 2 * len(self.problem.ode.parsed.spec.process_noise)].reshape(len(u), -1, 2)
        prior -= 0.5 * np.logaddexp(0, -np.logaddexp.reduce(2 * of_states, axis=2)).sum(axis=1)
        prior -= 0.5 * (squares.sum(axis=1) + np.sum(self.problem.priors.at(x) ** 2, axis=1))
        return np.asarray(self.log_likelihood(u) + prior)

    def follow(self, u: Array) -> None:
        """Move each reference path to the smoothed one under u."""
        for each in self.experiments:
            if np.isfinite(path := each.smoothed(*self.split(u[None]))[0]).all():
                each.reference = path


def fit_with_process_noise(optimum: Optimum, seed: int) -> SampledEstimate:
    """From the best fit without it."""
    report("Filtering")
    posterior, generator = _Posterior(optimum), Stream.ODE_FLUCTUATIONS.generator(seed)
    problem, experiments, u = posterior.problem, posterior.experiments, posterior.start
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            posterior.follow(u)
            u = mode_of(posterior.log_density, u, 25)
        best, _, noise_sizes = posterior.split(u[None])
        show_best(problem, best[0])
        highest = float(posterior.log_likelihood(mode_of(posterior.log_likelihood, u, 25)[None])[0])
        if not highest > -1e50:
            raise FitError("the filter diverged. Give the parameters guesses, or leave out `process_noise`.")
        report("Drawing from the likelihood")
        trials = int(np.clip(_NODES / sum(len(each.times) for each in experiments), *_TRIALS))
        points, weights = weighted_draws(posterior.log_density, u, trials, generator)
        x, process, noise = posterior.split(points[resampled(weights, min(trials, KEPT_DRAWS), generator)])
        states = np.hstack([each.smoothed(x, process, noise, generator) for each in experiments])
        seen = [each.linearised(best, process[:1]).seen for each in experiments]

    known = ~np.isnan(np.vstack([each.data.values for each in problem.experiments]))
    predictions, typical = np.hstack(seen)[0][known], np.sqrt(np.mean(noise**2, axis=0, keepdims=True))
    sd = np.hstack([each.noise_sd(own, typical) for each, own in zip(experiments, seen, strict=True)])[0][known]
    sd[optimum.noise.likelihood.counted] = 1.0
    size = np.where(problem.kinds == "negative-binomial", np.maximum(noise_sizes[0, 1], 1e-9) ** -2, POISSON_SIZE)
    limits = {k: tuple(np.quantile(noise[:, 1, k] ** -2, [0.025, 0.975])) for k in optimum.noise.size_limits}
    likelihood = replace(optimum.noise.likelihood, sd=sd, size=size)
    levels = np.sqrt(np.mean(np.vstack([each.reference for each in experiments]) ** 2, axis=0))
    intensity, parsed = np.sqrt(diffusion(process, levels)), problem.ode.parsed
    findings = [Finding("unsettled", {})] if 1 / (weights @ weights) < _FEWEST_EFFECTIVE else []
    if (miss := relative_miss(problem, predictions)) > POOR_FIT:
        findings.append(Finding("poor_fit", {"size": miss}))
    return SampledEstimate(
        problem,
        best[0],
        x,
        {"process_noise": {name: intensity[:, parsed.states.index(name)] for name in parsed.spec.process_noise}},
        predictions,
        replace(optimum.noise, likelihood=likelihood, excess={}, size_limits=limits),
        Evidence(highest, len(u), len(predictions)),
        findings,
        {"process_noise": process, "smoothed_states": states},
    )
