"""How one polynomial model is fitted, to all of the data or to a backtest's part of it."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import detail
from gpopinf.series.families.polynomial.decoder import fit_decoder
from gpopinf.series.families.polynomial.member import PolynomialMember
from gpopinf.series.families.polynomial.starts import extended_start, regression_start, rotated, smoothed_data
from gpopinf.series.member import Training
from gpopinf.series.task import Task
from gpopinf.statespace.filter import Filter
from gpopinf.statespace.fit import Fit, fit_trajectories, smoothed_states
from gpopinf.statespace.nested import padded_if_sufficient
from gpopinf.statespace.problem import COARSE, FINE, Problem, Units

# Limits on a model that the user did not ask for.
_MOST_WORK = 3e10  # multiply-adds in one iteration of its fit
_CUBIC_WORK_SHARE = 0.1  # of that work, as a large cubic model takes several times the iterations and seldom wins
_MOST_UNKNOWNS = 700  # as their posterior covariance is dense


@dataclass(frozen=True, eq=False)
class Recipe:
    """The structure of a polynomial model and its prior. It is a `Learner`, so calling it returns the fitted member.

    Its fit starts from that of `simpler` to the same data, or else from a regression.
    """

    task: Task
    dynamics: Polynomial
    simpler: "Recipe | None" = None
    sparse: bool = False  # whether it is in the user's own columns, with a prior precision for each coefficient
    resolution: float = COARSE  # as in `Problem`

    @property
    def affordable(self) -> bool:
        """Whether the data could determine its operators, at a tolerable cost."""
        value_count = len(self.task.series) * self.dynamics.rank
        unknowns = self.dynamics.unknowns
        budget = _MOST_WORK * _CUBIC_WORK_SHARE if "G" in self.dynamics.operators else _MOST_WORK
        return unknowns <= min(_MOST_UNKNOWNS, 2 * value_count) and value_count * unknowns**2 <= budget

    def adding(self, letters: str) -> "Recipe":
        """A recipe with these further operators, whose fit starts from this one's."""
        dynamics = replace(self.dynamics, operators=self.dynamics.operators + letters)
        return replace(self, dynamics=dynamics, simpler=self)

    def at_fine_resolution(self, training: Training) -> "Recipe | None":
        """The same recipe at the finest resolution, or None unless both fitted noises are near the coarse one."""
        problem = self.problem(training)
        variance_limit = (2 * COARSE * problem.units.state) ** 2
        fit = self.fit(training)
        if fit is None or fit.model.measurement_noise.max() > variance_limit:
            return None
        if fit.model.process_noise.mean() * problem.spacing <= variance_limit:
            return replace(self, simpler=self, resolution=FINE)
        return None

    def rotation(self, training: Training) -> Array:
        """The matrix, (r, r), such that the model's states are the leading coordinates @ it."""
        if self.sparse and training.columns is not None:
            return training.columns
        return np.eye(self.dynamics.rank)

    def problem(self, training: Training) -> Problem:
        """The estimation problem, with the data in the model's states."""
        rank = self.dynamics.rank
        rotation = self.rotation(training)
        trajectories = [replace(run, values=run.values[:, :rank] @ rotation) for run in training.trajectories]

        state_rms = float(np.sqrt(np.mean(training.values[:, :rank] ** 2)))
        units = Units(self.task.units.time, state_rms, self.task.units.inputs)
        prior = "entry" if self.sparse else self.task.prior
        return Problem(trajectories, units, self.task.integrator, prior, self.resolution)

    def fit(self, training: Training, to_beat: float = -np.inf, start: StateSpaceModel | None = None) -> Fit | None:
        """The fit to `training`, which is made only once. It is abandoned if it cannot reach the evidence `to_beat`."""
        if self not in training.memo:
            detail(f"rank {self.dynamics.rank} with {self.dynamics.operators}")
            training.memo[self] = self._fit(training, to_beat, start)
        fit: Fit | None = training.memo[self]
        return fit

    def _fit(self, training: Training, to_beat: float, start: StateSpaceModel | None) -> Fit | None:
        rank = self.dynamics.rank
        rotation = self.rotation(training)
        whole_problem = self.problem(training)
        problem = whole_problem.abridged()

        # The fit raises a variance only slowly, so the noise starts from the larger of its two estimates.
        states, derivatives, smoother_noise = smoothed_data(training)
        noise = np.maximum(smoother_noise[:rank], self.task.spectrum.noise[:rank]) @ rotation**2

        simpler_fit = self.simpler.fit(training) if self.simpler else None
        if self.simpler and simpler_fit:
            if self.resolution < self.simpler.resolution:
                return fit_trajectories(problem, simpler_fit.model, simpler_fit.precisions)
            if self.sparse:
                return fit_trajectories(problem, rotated(simpler_fit.model, rotation), {}, to_beat)
            return self._fit_further_operators(problem, simpler_fit, noise, to_beat)

        if start is None:
            states = states[:, :rank] @ rotation
            derivatives = derivatives[:, :rank] @ rotation
            start = regression_start(whole_problem, self.dynamics, states, derivatives, noise)
        if fit := fit_trajectories(problem, start, {}, to_beat):
            return fit

        # A model without dynamics can always be filtered.
        static_start = replace(start, operators=np.zeros_like(start.operators))
        return fit_trajectories(problem, static_start, {}, to_beat)

    def _fit_further_operators(self, problem: Problem, simpler_fit: Fit, noise: Array, to_beat: float) -> Fit | None:
        """Fit from a model with fewer operators. A large model is first tested for whether it needs the others."""
        if self.dynamics.unknowns > _MOST_UNKNOWNS:
            unchanged_fit = padded_if_sufficient(problem, simpler_fit, self.dynamics, noise)
            if unchanged_fit is not None:
                return unchanged_fit
        start, precisions = extended_start(simpler_fit, self.dynamics, noise)
        return fit_trajectories(problem, start, precisions, to_beat)

    def __call__(self, training: Training) -> PolynomialMember | None:
        """The fitted member, or None if no such model can be filtered through the data."""
        if self.dynamics.rank > training.values.shape[1]:
            return None
        fit = self.fit(training)
        if fit is None:
            return None

        # A model that was fitted to parts of a long record must also follow the whole of it.
        problem = self.problem(training)
        if problem.abridged() is not problem and not Filter(problem, fit.model).succeeded:
            return None

        # Only the member needs the covariance's factor, so a large one is dropped from the cache.
        if self.dynamics.unknowns > _MOST_UNKNOWNS:
            training.memo[self] = replace(fit, factor=np.zeros((0, 0)))
        return self.member(training, problem, fit)

    def member(self, training: Training, problem: Problem, fit: Fit) -> PolynomialMember:
        """Make a member of any `fit` in this recipe's states, by smoothing those and fitting a decoder."""
        rank = self.dynamics.rank
        rotation = self.rotation(training)
        data_noise = self.task.spectrum.noise[: training.values.shape[1]]
        fitted_noise = rotation**2 @ fit.model.measurement_noise
        return PolynomialMember(
            family="sparse" if self.sparse else "polynomial",
            model=fit.model,
            factor=fit.factor,
            smoothed=tuple(smoothed_states(problem, fit)),
            step=problem.step,
            rotation=rotation,
            decoder=fit_decoder(training, rank, data_noise[rank:]),
            rough=np.maximum(fitted_noise - 1.3 * data_noise[:rank], 0),
            reach=float(np.abs(training.values[:, :rank] @ rotation).max()),
            margin=self.task.margin,
            converged=fit.converged,
        )
