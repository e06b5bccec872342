"""A whole family in one file: the last value persists, and its error is a random walk."""

from dataclasses import dataclass, replace

import numpy as np

from gpopinf.core.findings import Phrase
from gpopinf.core.model import Draws
from gpopinf.core.posterior import Stream
from gpopinf.series.member import Assimilation, Member
from gpopinf.statespace.tuning import Tuning


@dataclass(frozen=True)
class Walk(Member):
    end: float
    last: np.ndarray
    diffusion: np.ndarray

    family = "walk"
    rank = size = property(lambda self: len(self.last))
    noise = property(lambda self: 0 * self.last)

    def describe(self):
        return Phrase("a random walk from {end:time}", {"end": self.end})

    def draw(self, request):
        steps = np.diff(np.maximum(request.scenario.times, self.end), prepend=self.end)[:, None]
        normal = Stream.PROCESS_NOISE.generator(request.seed).standard_normal((request.draws, len(steps), self.rank))
        return Draws(self.last + np.cumsum(np.sqrt(steps * self.diffusion) * normal, axis=1), 0)

    def update(self, data, later, noise):
        values = np.array([np.linalg.lstsq(*later.at(k))[0] for k in range(len(later.times))])
        return Assimilation(replace(self, end=later.times[-1], last=values[-1]), values, Tuning(), [])


def enter(selection):
    def learn(training):
        run = training.trajectories[0]
        return Walk(run.times[-1], run.values[-1], np.sum(np.diff(run.values, axis=0) ** 2, axis=0) / training.span)

    selection.enter(learn)
