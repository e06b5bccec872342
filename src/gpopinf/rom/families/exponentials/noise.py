"""Models without lasting skill. Each coordinate persists for a while, and then returns to its mean."""

from gpopinf.rom.contest import Contest
from gpopinf.rom.families.exponentials.member import Exponentials
from gpopinf.rom.families.exponentials.posterior import member_of
from gpopinf.rom.families.exponentials.projection import samples_of
from gpopinf.rom.families.exponentials.terms import Terms
from gpopinf.rom.member import Training
from gpopinf.statespace.red_noise import FIRST_ORDER, SECOND_ORDER


def fit_fallback(training: Training) -> Exponentials:
    """First-order red noise: persistence at short leads, and climatology at long ones."""
    return member_of("fallback", samples_of(training), Terms.none(), FIRST_ORDER)


def fit_resonances(training: Training) -> Exponentials:
    """Oscillators driven by noise, whose hidden velocities carry each coordinate on for a while."""
    return member_of("noise", samples_of(training), Terms.none(), SECOND_ORDER)


def enter(contest: Contest) -> None:
    """One candidate, unless another is already as good as the data allow."""
    if not contest.settled:
        contest.enter(fit_resonances)
