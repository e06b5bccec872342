"""How far a refined reduced model can be trusted, and why it was chosen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpopinf.arrays import Array
from gpopinf.core.findings import Finding
from gpopinf.forecast.bands import UNSTABLE_SHARE
from gpopinf.rom.backtest import leaves_trajectories_out
from gpopinf.rom.calibration import LITTLE_SKILL, Calibration
from gpopinf.rom.candidates import Candidate

_FEWEST_HELD_OUT = 3  # snapshots; fewer cannot give a variance worth the name
_FAR_OUTSIDE = 0.5  # of the training range's width
_MANY_GAPS = 0.25  # of the intervals: the GPs then cannot follow the state
_MOSTLY_OUTSIDE = 0.8  # of the backtest's miss: no dynamics on this basis could do much better


@dataclass(frozen=True)
class GpSummary:
    """What the GPs found in the K stored modes."""

    signal: Array  # (K,), whether each beats white noise
    noise: Array  # (trajectories, K)
    length_scale: Array  # (trajectories, K)
    derivatives: Array  # (m', r)


@dataclass(frozen=True)
class Verdict:
    """The fields are keys of the summary."""

    backtest: str
    backtest_error: float
    backtest_coverage: float
    unstable_share: float
    modes_without_signal: list[int]
    long_gaps: int
    length_scale: float


def explain(candidates: Sequence[Candidate], chose_rank: bool, chose_operators: bool) -> list[Finding]:
    """The choices among `candidates`, which come best first."""
    best, *others = (each.fit.model.dynamics for each in candidates)
    findings = [Finding("best_rank", {"rank": best.rank})] if chose_rank and others else []
    if chose_operators:
        richer = any(each.width > best.width for each in others if each.rank == best.rank)
        findings.append(Finding("richer_no_better" if richer else "richer_no_evidence", {"letters": best.operators}))
    scores = [f"{each.name}: {each.score:.2g}" for each in candidates]
    return [*findings, Finding("scores", {"scores": scores})] if others else findings


def judge(
    best: Candidate, calibration: Calibration, gps: GpSummary, until: float, chose_rank: bool
) -> tuple[Verdict, list[Finding]]:
    """The verdict, and its warnings."""
    rank, trajectories, inflation = best.fit.model.dynamics.rank, best.problem.trajectories, calibration.inflation
    silent = (np.flatnonzero(~gps.signal[:rank]) + 1).tolist()
    weights = np.mean(np.vstack([each.values for each in trajectories]) ** 2, axis=0)
    lengths = np.exp(np.log(gps.length_scale[:, :rank]) @ weights / weights.sum())
    gaps = sum(int(np.sum(np.diff(each.times) > length)) for each, length in zip(trajectories, lengths, strict=True))
    held_out, centre = sum(len(fold.lead) for fold in best.folds), np.median(np.nan_to_num(best.preview), axis=0)
    reach = np.linalg.norm(inflation.overshoot(centre, centre[0]), axis=1).max()
    cause = "leaves_basis" if best.floor > _MOSTLY_OUTSIDE * best.error else "incomplete"
    cause = "too_sparse" if gaps > _MANY_GAPS * best.problem.samples else cause
    faults = {
        "no_skill": calibration.error > LITTLE_SKILL,
        "unstable": best.unstable > UNSTABLE_SHARE and inflation.trust > 0,
        "short_backtest": held_out < _FEWEST_HELD_OUT,
        "silent_modes": silent and not chose_rank,
        "far_outside": reach > _FAR_OUTSIDE * np.linalg.norm(np.subtract(inflation.high, inflation.low)),
        "not_improved": not best.fit.improved,
    }
    values = {"error": calibration.error, "remedy": Finding(cause), "share": best.unstable, "until": until}
    values |= {"count": held_out, "modes": silent}
    kind = "each trajectory left out" if leaves_trajectories_out(trajectories) else "the last quarter held out"
    length = float(np.median(lengths))
    verdict = Verdict(kind, calibration.error, calibration.coverage, best.unstable, silent, gaps, length)
    return verdict, [Finding(code, values) for code, found in faults.items() if found]
