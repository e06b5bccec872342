"""How one polynomial model is learned, from all of the data or from a backtest's part of it."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.state_space import StateSpaceModel
from gpopinf.dynamics.polynomial import Polynomial
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.progress import detail
from gpopinf.series.families.polynomial.decoder import fit_decoder
from gpopinf.series.families.polynomial.member import PolynomialMember
from gpopinf.series.families.polynomial.starts import extended, regressed, rotated, smoothed_data
from gpopinf.series.member import Training
from gpopinf.series.task import Task
from gpopinf.statespace.filter import Filter
from gpopinf.statespace.fit import Fit, fit_trajectories, smoothed_states
from gpopinf.statespace.nested import needless
from gpopinf.statespace.problem import COARSE, FINE, Problem, Units

_MOST_WORK = 3e10  # multiply-adds in one iteration of a fit that nobody asked for
_CUBIC_SHARE = 0.1  # of that: a large cubic model takes several times the iterations, and seldom wins
_MOST_UNKNOWNS = 700  # the posterior is dense in them


@dataclass(frozen=True, eq=False)
class Recipe:
    """A structure and its prior. It starts from the fit of `simpler` to the same data, or else from a regression."""

    task: Task
    dynamics: Polynomial
    simpler: "Recipe | None" = None
    sparse: bool = False  # in the user's own columns, with a precision for each entry
    resolution: float = COARSE

    @property
    def affordable(self) -> bool:
        """Whether the data could determine it, at a tolerable cost."""
        values, unknowns = len(self.task.series) * self.dynamics.rank, self.dynamics.unknowns
        budget = _MOST_WORK * (_CUBIC_SHARE if "G" in self.dynamics.operators else 1)
        return unknowns <= min(_MOST_UNKNOWNS, 2 * values) and values * unknowns**2 <= budget

    def adding(self, letters: str) -> "Recipe":
        """With more operators, starting from this one."""
        return replace(self, dynamics=replace(self.dynamics, operators=self.dynamics.operators + letters), simpler=self)

    def sharpened(self, training: Training) -> "Recipe | None":
        """The same at the finest resolution, if the coarse one is what limits its fit."""
        problem = self.problem(training)
        limit = (2 * COARSE * problem.units.state) ** 2
        if (fit := self.fit(training)) is None or fit.model.measurement_noise.max() > limit:
            return None
        exact = fit.model.process_noise.mean() * problem.spacing <= limit
        return replace(self, simpler=self, resolution=FINE) if exact else None

    def rotation(self, training: Training) -> Array:
        """From the leading coordinates to its states."""
        return training.columns if self.sparse and training.columns is not None else np.eye(self.dynamics.rank)

    def problem(self, training: Training) -> Problem:
        """The data in its states."""
        rank, rotation, whole = self.dynamics.rank, self.rotation(training), self.task.units
        trajectories = [replace(each, values=each.values[:, :rank] @ rotation) for each in training.trajectories]
        units = Units(whole.time, float(np.sqrt(np.mean(training.values[:, :rank] ** 2))), whole.inputs)
        return Problem(
            trajectories, units, self.task.integrator, "entry" if self.sparse else self.task.prior, self.resolution
        )

    def fit(self, training: Training, to_beat: float = -np.inf, start: StateSpaceModel | None = None) -> Fit | None:
        """Made once for each `training`. It is abandoned if it cannot reach the evidence `to_beat`."""
        if self not in training.memo:
            detail(f"rank {self.dynamics.rank} with {self.dynamics.operators}")
            training.memo[self] = self._fit(training, to_beat, start)
        fit: Fit | None = training.memo[self]
        return fit

    def _fit(self, training: Training, to_beat: float, start: StateSpaceModel | None) -> Fit | None:
        rank, whole, rotation = self.dynamics.rank, self.problem(training), self.rotation(training)
        problem = whole.abridged()
        states, derivatives, noise = (a[..., :rank] for a in smoothed_data(training))
        noise = np.maximum(noise, self.task.spectrum.noise[:rank]) @ rotation**2  # a variance rises slowly
        if self.simpler and (simpler := self.simpler.fit(training)):
            if self.resolution < self.simpler.resolution:
                return fit_trajectories(problem, simpler.model, simpler.precisions)
            if self.sparse:
                return fit_trajectories(problem, rotated(simpler.model, rotation), {}, to_beat)
            large = self.dynamics.unknowns > _MOST_UNKNOWNS
            if large and (same := needless(problem, simpler, self.dynamics, noise)):
                return same
            return fit_trajectories(problem, *extended(simpler, self.dynamics, noise), to_beat)
        start = start or regressed(whole, self.dynamics, states @ rotation, derivatives @ rotation, noise)
        still = replace(start, operators=np.zeros_like(start.operators))  # such a model can always be filtered
        return fit_trajectories(problem, start, {}, to_beat) or fit_trajectories(problem, still, {}, to_beat)

    def __call__(self, training: Training) -> PolynomialMember | None:
        """The member, or None if no such model can be filtered through the data."""
        if self.dynamics.rank > training.values.shape[1] or (fit := self.fit(training)) is None:
            return None
        problem = self.problem(training)
        if problem.abridged() is not problem and not Filter(problem, fit.model).succeeded:
            return None
        if self.dynamics.unknowns > _MOST_UNKNOWNS:  # only the member needs the factor, which is large
            training.memo[self] = replace(fit, factor=np.zeros((0, 0)))
        return self.member(training, problem, fit)

    def member(self, training: Training, problem: Problem, fit: Fit) -> PolynomialMember:
        """Of any fit in its states."""
        rank, rotation, noise, values = (
            self.dynamics.rank,
            self.rotation(training),
            self.task.spectrum.noise,
            training.values,
        )
        return PolynomialMember(
            family="sparse" if self.sparse else "polynomial",
            model=fit.model,
            factor=fit.factor,
            smoothed=tuple(smoothed_states(problem, fit)),
            step=problem.step,
            rotation=rotation,
            decoder=fit_decoder(training, rank, noise[rank : values.shape[1]]),
            rough=np.maximum(rotation**2 @ fit.model.measurement_noise - 1.3 * noise[:rank], 0),
            reach=float(np.abs(values[:, :rank] @ rotation).max()),
            margin=self.task.margin,
            converged=fit.converged,
        )
