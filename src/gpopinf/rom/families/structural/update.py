"""A structural model that has taken in later measurements.

Its series are filtered apart, while a sensor may see several at once. So each time's measurements update the series
together, and each series then keeps the one reading that has the same effect on it (assumed density filtering).
"""

from dataclasses import dataclass

import numpy as np

from gpopinf.core.model import Draws, Scenario
from gpopinf.core.trajectory import Trajectory
from gpopinf.rom.families.structural.member import Known, StructuralMember
from gpopinf.rom.member import Assimilation, Request, Updated
from gpopinf.runtime.arrays import Array
from gpopinf.statespace.measurements import Measurements
from gpopinf.statespace.tuning import Tuning

_UNSEEN = 1e-12  # the least precision of a reading, beside that of its prediction


@dataclass(frozen=True)
class UpdatedStructural(Updated):
    """Readings of each series, (m, R), and their variances."""

    times: Array
    values: Array
    variances: Array

    def draw(self, request: Request) -> Draws:
        """Of the run that the measurements continue."""
        member: StructuralMember = self.fitted
        data, inputs = request.data.rows(request.data.times < self.times[0]), request.scenario.inputs
        earlier = member.known(data, inputs)._replace(noise=np.zeros(data.values.shape))
        later = Known(*member.loadings(self.times, data.times[0], inputs), self.values, 0 * self.values, self.variances)
        known = Known(*(np.concatenate(pair) for pair in zip(earlier, later, strict=True)))
        return Draws(member.paths(known, data.times[0], request), 0)


def update_structural(
    member: StructuralMember, data: Trajectory, later: Measurements, noise: float | None
) -> Assimilation:
    """The readings are found at the likeliest sample of the sizes."""
    known, models = member.known(data, data.inputs), [member.components(j, 0) for j in range(member.rank)]
    beliefs = [member.belief(each, each.prior(0.0), known, j, slice(None)) for j, each in enumerate(models)]
    steps, loadings = member.loadings(later.times, data.times[0], data.inputs)
    values, variances = np.zeros((2, len(steps), member.rank))
    tuning, nothing, unseen = Tuning(noise or 1.0), np.zeros((1, 1)), np.full(1, np.inf)
    for k in range(len(steps)):
        now, (rows, targets) = (steps[k : k + 1], loadings[k : k + 1]), later.at(k)
        beliefs = [model.filter(each, *now, nothing, unseen)[0] for model, each in zip(models, beliefs, strict=True)]
        mean = np.array([loadings[k] @ each.mean[:, 0] for each in beliefs])
        spread = np.array([max(loadings[k] @ each.covariance @ loadings[k], 1e-30) for each in beliefs])
        rows = rows @ member.rotation * member.scale
        pulled = np.linalg.solve((rows * spread) @ rows.T + tuning.noise * np.eye(len(rows)), rows)
        share = np.clip(spread * np.sum(rows * pulled, axis=0), _UNSEEN, 1 - _UNSEEN)  # of each variance, now explained
        values[k], variances[k] = (
            mean + spread * ((targets - rows @ mean) @ pulled) / share,
            spread * (1 - share) / share,
        )
        beliefs = [
            model.filter(each, *now, values[k, j].reshape(1, 1), variances[k, j].reshape(1))[0]
            for j, (model, each) in enumerate(zip(models, beliefs, strict=True))
        ]
    updated = UpdatedStructural(later.times, values, variances, fitted=member)
    request = Request(Scenario(later.times, data.times[0], data.inputs), data, 2, 0, "auto")
    return Assimilation(updated, updated.draw(request).paths.mean(axis=0), tuning, [])
