"""A polynomial model whose operators depend on the parameters, and whose start is a Gaussian process of them.

    dq/dt = c + A q + H[q⊗q] + B v + N[v⊗q],    v = (u, z, some zᵢ², some zᵢ u)

z is each parameter, its logarithm or its reciprocal. The evidence chooses those scales, the further inputs, and H.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Phrase
from gpopinf.core.model import Draws, Scenario
from gpopinf.core.state_space import SmoothedStates, StateSpaceModel
from gpopinf.core.trajectory import Trajectory
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.dynamics.signal import Signal
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import report
from gpopinf.series.families.polynomial.decoder import fit_decoder
from gpopinf.series.families.polynomial.member import PolynomialMember
from gpopinf.series.families.polynomial.starts import extended_start, regression_start, smoothed_data
from gpopinf.series.member import Member, Request, Training
from gpopinf.statespace.fit import Fit, fit_trajectories, smoothed_states
from gpopinf.statespace.problem import Problem, training_inputs, units_of
from gpopinf.studies.interpolant import Interpolant
from gpopinf.studies.space import Space
from gpopinf.studies.task import Relearner, StudyTask, TrainingRuns

_MOST_UNKNOWNS = 500  # each fold fits them again
_MOST_UNKNOWNS_ON_REDUCED_BUDGET = 200
_LEAST_EVIDENCE_GAIN = 3.0  # in log evidence, for a further term to be kept
_SCALE_TEXTS = {1: "{k:parameter}", 0: "log {k:parameter}", -1: "1/{k:parameter}"}
_STABILITY_MARGIN = 5.0  # times the largest training state, past which a draw is unstable


@dataclass(frozen=True)
class Features:
    """How the parameters and the inputs u become v."""

    space: Space
    powers: tuple[int, ...]  # the scale of each parameter
    offset: Array  # the mean of u
    squared: tuple[int, ...] = ()  # the parameters whose squares enter
    driving: tuple[int, ...] = ()  # the parameters that multiply u

    def __call__(self, point: Array, inputs: Signal) -> Signal:
        """v(t) for a run with the parameters `point`, (p,), and these `inputs`."""
        z = self.space.normalised(point[None], self.powers)[0]
        u = inputs.values - self.offset
        centred_squares = z[list(self.squared)] ** 2 - 1 / 12  # 1/12 is the mean of z² over the range
        constants = np.tile(np.append(z, centred_squares), (len(u), 1))
        products = [u * z[k] for k in self.driving]
        return Signal(inputs.times, np.hstack([u, constants, *products]))


@dataclass(frozen=True)
class ParametricPolynomial(Member):
    """A polynomial `model` that takes v as its inputs, and its initial state as a function of the parameters."""

    model: PolynomialMember
    features: Features
    start: Interpolant

    family = "polynomial"
    takes_start = True

    @property
    def size(self) -> int:
        """The number of states, r."""
        return self.model.rank

    def describe(self) -> Phrase:
        """Its rank, its operators, and the form in which each parameter enters them."""
        forms = []
        for k, power in enumerate(self.features.powers):
            degree = "quadratic in " if k in self.features.squared else "affine in "
            forms.append(Phrase(degree + _SCALE_TEXTS[power], {"k": k}))
        values = {"rank": self.size, "letters": self.model.model.dynamics.operators, "forms": forms}
        return Phrase("rank {rank}, operators {letters}, {forms}", values)

    def draw(self, request: Request) -> Draws:
        """Integrate from the scenario's start if it has one, and otherwise from the interpolated initial state."""
        case = request.scenario
        start_means, start_sds = self.start(case.parameters[None])
        mean = start_means[0]
        sd = start_sds[0]
        if case.start is not None:
            mean = case.start.values[0, : self.size]
            sd = np.sqrt(self.model.noise)
        initial_state = SmoothedStates.start(0.0, mean, sd, len(self.model.factor))
        started_model = replace(self.model, smoothed=(initial_state,))
        scenario = Scenario(case.times, 0.0, self.features(case.parameters, case.inputs))

        # A new run has no data for the decoder's red noise, so it is given one snapshot that is too old to matter.
        decoder = self.model.decoder
        slowest_rate = min((process.rate for process in decoder.processes), default=1.0)
        long_ago = -1e3 / slowest_rate
        old_snapshot = Trajectory(np.array([long_ago]), np.zeros((1, self.size + len(decoder.limit))), scenario.inputs)
        return started_model.draw(replace(request, scenario=scenario, data=old_snapshot))


class _Fitter:
    """Fits polynomials of one rank to the runs, or to any part of them."""

    def __init__(self, runs: TrainingRuns, rank: int, integrator: str) -> None:
        self.runs = runs
        self.rank = rank
        self.integrator = integrator
        leading = [replace(run, values=run.values[:, :rank]) for run in runs.trajectories]
        self.states, self.derivatives, self.noise = smoothed_data(Training(leading))

    def problem(self, runs: TrainingRuns, features: Features) -> Problem:
        """The problem of fitting these `runs`. Its units are those of all the runs, so that every fold shares them."""
        trajectories = self._with_features(runs, features)
        units = units_of(self._with_features(self.runs, features), self.rank, self.derivatives)
        return Problem(trajectories, units, self.integrator)

    def _with_features(self, runs: TrainingRuns, features: Features) -> list[Trajectory]:
        """The leading coordinates of each run, with v as its inputs."""
        return [
            replace(run, values=run.values[:, : self.rank], inputs=features(point, run.inputs))
            for point, run in zip(runs.points, runs.trajectories, strict=True)
        ]

    def fit_from_regression(self, features: Features, letters: str) -> Fit | None:
        """Fit the operators `letters`, starting from a regression on the derivatives, or from zero if that fails."""
        problem = self.problem(self.runs, features)
        dynamics = Polynomial(self.rank, letters, len(problem.units.inputs))
        start = regression_start(problem, dynamics, self.states, self.derivatives, self.noise)
        zero_start = replace(start, operators=np.zeros_like(start.operators))
        return fit_trajectories(problem, start, {}) or fit_trajectories(problem, zero_start, {})

    def refit(self, fit: Fit, features: Features, letters: str, to_beat: float) -> Fit | None:
        """Fit again with these `features` and the further operators `letters`, whose coefficients start at zero.

        Returns None if that has too many unknowns, or unless its log evidence exceeds `to_beat`.
        """
        problem = self.problem(self.runs, features)
        old_dynamics = fit.model.dynamics
        with_new_inputs = replace(old_dynamics, inputs=len(problem.units.inputs))
        dynamics = replace(with_new_inputs, operators=old_dynamics.operators + letters)
        if dynamics.unknowns > max(_MOST_UNKNOWNS, old_dynamics.unknowns):
            return None

        is_old_term = with_new_inputs.factors.max(axis=1) <= self.rank + old_dynamics.inputs
        operators = np.zeros((self.rank, with_new_inputs.width))
        operators[:, is_old_term] = fit.model.operators
        padded = StateSpaceModel(with_new_inputs, operators, fit.model.measurement_noise, fit.model.process_noise)

        start, precisions = extended_start(replace(fit, model=padded), dynamics, self.noise)
        new_fit = fit_trajectories(problem, start, precisions, to_beat)
        if new_fit and new_fit.evidence > to_beat:
            return new_fit
        return None

    def member(self, runs: TrainingRuns, features: Features, fit: Fit) -> ParametricPolynomial:
        """Complete a `fit` to these `runs` with their initial states, and a decoder for the further coordinates."""
        rank = self.rank
        problem = self.problem(runs, features)
        start = _initial_states(runs, problem, fit)
        model = PolynomialMember(
            family="polynomial",
            model=fit.model,
            factor=fit.factor,
            smoothed=(),
            step=problem.step,
            rotation=np.eye(rank),
            decoder=fit_decoder(Training(runs.trajectories), rank, runs.noise[rank:]),
            rough=np.maximum(fit.model.measurement_noise - 1.3 * runs.noise[:rank], 0),
            reach=float(np.abs(runs.values[:, :rank]).max()),
            margin=_STABILITY_MARGIN,
        )
        return ParametricPolynomial(model, features, start)


def _initial_states(runs: TrainingRuns, problem: Problem, fit: Fit) -> Interpolant:
    """Interpolate the runs' smoothed states at time zero over the parameters.

    A run whose first snapshot is late is taken back to zero by one Euler step, whose error adds to the variance.
    """
    states = []
    variances = []
    for run, smoothed in zip(problem.trajectories, smoothed_states(problem, fit), strict=True):
        delay = run.times[0]
        terms = fit.model.dynamics.features(smoothed.mean[:1], run.inputs(run.times[:1]))[0]
        derivative = terms @ fit.model.operators.T
        euler_step = derivative * delay
        step_error = euler_step * delay / problem.units.time
        states.append(smoothed.mean[0] - euler_step)
        variances.append(smoothed.sd[0] ** 2 + step_error**2 + 1e-100)

    noise = np.median(variances, axis=0)
    noise_scale = np.sum(variances, axis=1) / noise.sum()
    return Interpolant(runs.space, runs.points, values=np.array(states), noise=noise, noise_scale=noise_scale).thinned()


def affordable_rank(rank: int, inputs: int, most: int = _MOST_UNKNOWNS) -> int:
    """The highest rank up to `rank` at which the operators cABN have at most `most` unknowns; or else 1."""
    for trial in range(rank, 1, -1):
        if Polynomial(trial, "cABN", inputs).unknowns <= most:
            return trial
    return 1


def choose(runs: TrainingRuns, task: StudyTask) -> list[tuple[Member, Relearner]]:
    """Fit the simplest polynomial, and then grow it by one change at a time unless the budget is reduced."""
    space = runs.space
    rank = task.rank
    if task.reduced_budget:
        input_count = runs.trajectories[0].inputs.width + space.width
        rank = affordable_rank(rank, input_count, _MOST_UNKNOWNS_ON_REDUCED_BUDGET)

    fitter = _Fitter(runs, rank, task.integrator)
    features = Features(space, powers=(1,) * space.width, offset=training_inputs(runs.trajectories).mean(axis=0))
    best = _first_fit(fitter, features, task.operators)
    if best is None:
        return []

    report("Choosing how the parameters enter the operators")
    if not task.reduced_budget:
        best, features = _grown(fitter, best, features, may_add_operators=task.operators is None)

    def learn(part: TrainingRuns, indices: Array) -> ParametricPolynomial | None:
        fit = fit_trajectories(fitter.problem(part, features), best.model, best.precisions)
        return fitter.member(part, features, fit) if fit else None

    return [(fitter.member(runs, features, best), learn)]


def _first_fit(fitter: _Fitter, features: Features, operators: str | None) -> Fit | None:
    """Fit the given `operators`, or else cA. The parameters add B to them, and N if there is an A."""
    requested = set(operators or "cA")
    linear_letters = (requested - set("HG")) | {"B"}
    if "A" in requested:
        linear_letters.add("N")
    linear = fitter.fit_from_regression(features, "".join(linear_letters))
    if linear is None or not requested & set("HG"):
        return linear

    # Nonlinear operators have two starts, a regression and the linear fit. The one with more evidence is kept.
    requested_letters = "".join(requested)
    nonlinear = fitter.fit_from_regression(features, linear.model.dynamics.operators + requested_letters)
    if nonlinear is None:
        return None
    return fitter.refit(linear, features, requested_letters, nonlinear.evidence) or nonlinear


def _grown(fitter: _Fitter, best: Fit, features: Features, may_add_operators: bool) -> tuple[Fit, Features]:
    """Forward selection: try each change of the operators or the features, and keep it if it gains enough evidence."""
    space = features.space

    def attempt(new_features: Features, new_letters: str = "", least_gain: float = _LEAST_EVIDENCE_GAIN) -> bool:
        nonlocal best, features
        fit = fitter.refit(best, new_features, new_letters, best.evidence + least_gain)
        if fit is None:
            return False
        best = fit
        features = new_features
        return True

    # Refit without a change first, so that no change is credited with what more iterations would gain.
    attempt(features, least_gain=0)

    if may_add_operators and attempt(features, "H"):
        attempt(features, "G")

    # Three values of a parameter can show its scale: try its logarithm, and if that is better, its reciprocal.
    for k in range(space.width):
        if space.levels[k] > 2:
            for power in space.powers(k)[1:]:
                powers = (*features.powers[:k], power, *features.powers[k + 1 :])
                if not attempt(replace(features, powers=powers), least_gain=1):
                    break

    for k in range(space.width):
        if space.levels[k] > 3:
            attempt(replace(features, squared=(*features.squared, k)))

    has_inputs = len(features.offset) > 0
    if has_inputs:
        for k in range(space.width):
            attempt(replace(features, driving=(*features.driving, k)))

    # A symmetric system may have cubic terms, but no quadratic term to lead the way to them.
    if may_add_operators and "H" not in best.model.dynamics.operators and fitter.rank <= 4:
        attempt(features, "HG")
    return best, features
