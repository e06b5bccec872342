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
from gpopinf.series.families.polynomial.starts import extended, regressed, smoothed_data
from gpopinf.series.member import Member, Request, Training
from gpopinf.statespace.fit import Fit, fit_trajectories, smoothed_states
from gpopinf.statespace.problem import Problem, training_inputs, units_of
from gpopinf.studies.interpolant import Interpolant
from gpopinf.studies.space import Space
from gpopinf.studies.task import Relearner, StudyTask, TrainingRuns

_MOST_UNKNOWNS = 500  # each fold fits them again
_HASTY_UNKNOWNS = 200
_WORTH_IT = 3.0  # log evidence that a further term must gain
_FORMS = {1: "{k:parameter}", 0: "log {k:parameter}", -1: "1/{k:parameter}"}
_MARGIN = 5.0  # times the largest training state, past which a draw is unstable


@dataclass(frozen=True)
class Features:
    """How the parameters and the inputs u become v."""

    space: Space
    powers: tuple[int, ...]
    offset: Array  # the mean of u
    squared: tuple[int, ...] = ()
    driving: tuple[int, ...] = ()  # the parameters that multiply u

    def __call__(self, point: Array, inputs: Signal) -> Signal:
        """v(t)."""
        z, u = self.space.unit(point[None], self.powers)[0], inputs.values - self.offset
        constant = np.tile(np.append(z, z[list(self.squared)] ** 2 - 1 / 12), (len(u), 1))
        return Signal(inputs.times, np.hstack([u, constant, *(u * z[k] for k in self.driving)]))


@dataclass(frozen=True)
class ParametricPolynomial(Member):
    """`model` takes v as its inputs."""

    model: PolynomialMember
    features: Features
    start: Interpolant

    family = "polynomial"
    takes_start = True

    @property
    def size(self) -> int:
        """r."""
        return self.model.rank

    def describe(self) -> Phrase:
        """Its rank, its operators, and the form in which each parameter enters them."""
        forms = [
            Phrase(("quadratic in " if k in self.features.squared else "affine in ") + _FORMS[power], {"k": k})
            for k, power in enumerate(self.features.powers)
        ]
        values = {"rank": self.size, "letters": self.model.model.dynamics.operators, "forms": forms}
        return Phrase("rank {rank}, operators {letters}, {forms}", values)

    def draw(self, request: Request) -> Draws:
        """From the case's own start, if it has one."""
        case = request.scenario
        mean, sd = (each[0] for each in self.start(case.parameters[None]))
        if case.start is not None:
            mean, sd = case.start.values[0, : self.size], np.sqrt(self.model.noise)
        started = replace(self.model, smoothed=(SmoothedStates.start(0.0, mean, sd, len(self.model.factor)),))
        scenario = Scenario(case.times, 0.0, self.features(case.parameters, case.inputs))
        decoder = self.model.decoder  # whose red noise is told nothing: its one snapshot is long forgotten
        long_ago = -1e3 / min((each.rate for each in decoder.processes), default=1.0)
        data = Trajectory(np.array([long_ago]), np.zeros((1, self.size + len(decoder.limit))), scenario.inputs)
        return started.draw(replace(request, scenario=scenario, data=data))


class _Search:
    """Fits of one rank, to any part of the runs."""

    def __init__(self, runs: TrainingRuns, rank: int, integrator: str) -> None:
        self.runs, self.rank, self.integrator = runs, rank, integrator
        leading = [replace(each, values=each.values[:, :rank]) for each in runs.trajectories]
        self.states, self.derivatives, self.noise = smoothed_data(Training(leading))

    def problem(self, runs: TrainingRuns, features: Features) -> Problem:
        def driven(part: TrainingRuns) -> list[Trajectory]:
            return [
                replace(each, values=each.values[:, : self.rank], inputs=features(point, each.inputs))
                for point, each in zip(part.points, part.trajectories, strict=True)
            ]

        return Problem(driven(runs), units_of(driven(self.runs), self.rank, self.derivatives), self.integrator)

    def fresh(self, features: Features, letters: str) -> Fit | None:
        problem = self.problem(self.runs, features)
        dynamics = Polynomial(self.rank, letters, len(problem.units.inputs))
        start = regressed(problem, dynamics, self.states, self.derivatives, self.noise)
        still = replace(start, operators=np.zeros_like(start.operators))
        return fit_trajectories(problem, start, {}) or fit_trajectories(problem, still, {})

    def changed(self, fit: Fit, features: Features, letters: str, to_beat: float) -> Fit | None:
        """From `fit`, with zeros for any further inputs or operators. None unless it beats that evidence."""
        problem, old = self.problem(self.runs, features), fit.model.dynamics
        wider = replace(old, inputs=len(problem.units.inputs))
        dynamics = replace(wider, operators=old.operators + letters)
        if dynamics.unknowns > max(_MOST_UNKNOWNS, old.unknowns):
            return None
        operators = np.zeros((self.rank, wider.width))
        operators[:, wider.factors.max(axis=1) <= self.rank + old.inputs] = fit.model.operators
        model = StateSpaceModel(wider, operators, fit.model.measurement_noise, fit.model.process_noise)
        found = fit_trajectories(problem, *extended(replace(fit, model=model), dynamics, self.noise), to_beat)
        return found if found and found.evidence > to_beat else None

    def member(self, runs: TrainingRuns, features: Features, fit: Fit) -> ParametricPolynomial:
        problem, values, rank = self.problem(runs, features), runs.values, self.rank
        starts, variances = [], []
        for run, smoothed in zip(problem.trajectories, smoothed_states(problem, fit), strict=True):
            slope = fit.model.dynamics.features(smoothed.mean[:1], run.inputs(run.times[:1]))[0] @ fit.model.operators.T
            back = slope * run.times[0]  # for a run whose first snapshot is late
            starts.append(smoothed.mean[0] - back)
            variances.append(smoothed.sd[0] ** 2 + (back * run.times[0] / problem.units.time) ** 2 + 1e-100)
        noise = np.median(variances, axis=0)
        noise_scale = np.sum(variances, axis=1) / noise.sum()
        model = PolynomialMember(
            family="polynomial",
            model=fit.model,
            factor=fit.factor,
            smoothed=(),
            step=problem.step,
            rotation=np.eye(rank),
            decoder=fit_decoder(Training(runs.trajectories), rank, runs.noise[rank:]),
            rough=np.maximum(fit.model.measurement_noise - 1.3 * runs.noise[:rank], 0),
            reach=float(np.abs(values[:, :rank]).max()),
            margin=_MARGIN,
        )
        return ParametricPolynomial(
            model, features, Interpolant(runs.space, runs.points, np.array(starts), noise, noise_scale).affordable()
        )


def affordable_rank(rank: int, inputs: int, most: int = _MOST_UNKNOWNS) -> int:
    """The highest up to `rank` at which the operators cABN are few enough."""
    return max(r for r in range(1, rank + 1) if r == 1 or Polynomial(r, "cABN", inputs).unknowns <= most)


def choose(runs: TrainingRuns, task: StudyTask) -> list[tuple[Member, Relearner]]:
    """Grown one change at a time. To any operators that are given, the parameters add B and N."""
    rank, letters, integrator = task.rank, task.operators, task.integrator
    rank = (
        affordable_rank(rank, runs.trajectories[0].inputs.width + runs.space.width, _HASTY_UNKNOWNS)
        if task.reduced_budget
        else rank
    )
    space, search = runs.space, _Search(runs, rank, integrator)
    features = Features(space, (1,) * space.width, training_inputs(runs.trajectories).mean(axis=0))
    given = set(letters or "cA")
    if (
        first := search.fresh(features, "".join(given - set("HG") | {"B"} | ({"N"} if "A" in given else set())))
    ) is None:
        return []
    best = first
    if given & set("HG"):
        if (first := search.fresh(features, best.model.dynamics.operators + "".join(given))) is None:
            return []
        best = search.changed(best, features, "".join(given), first.evidence) or first

    def attempt(changed: Features, more: str = "", gain: float = _WORTH_IT) -> bool:
        nonlocal best, features
        found = None if task.reduced_budget else search.changed(best, changed, more, best.evidence + gain)
        if found:
            best, features = found, changed
        return found is not None

    report("Choosing how the parameters enter the operators")
    attempt(features, gain=0)  # so that no change is credited with what more iterations would gain
    if letters is None and attempt(features, "H"):
        attempt(features, "G")
    for k in (k for k in range(space.width) if space.levels[k] > 2):
        for power in space.powers(k)[1:]:
            if not attempt(replace(features, powers=(*features.powers[:k], power, *features.powers[k + 1 :])), gain=1):
                break
    for k in (k for k in range(space.width) if space.levels[k] > 3):
        attempt(replace(features, squared=(*features.squared, k)))
    for k in range(space.width if len(features.offset) else 0):
        attempt(replace(features, driving=(*features.driving, k)))
    if letters is None and "H" not in best.model.dynamics.operators and rank <= 4:
        attempt(features, "HG")  # a symmetric system may have no quadratic term to lead the way

    def learn(part: TrainingRuns, numbers: Array) -> ParametricPolynomial | None:
        fit = fit_trajectories(search.problem(part, features), best.model, best.precisions)
        return search.member(part, features, fit) if fit else None

    return [(search.member(runs, features, best), learn)]
