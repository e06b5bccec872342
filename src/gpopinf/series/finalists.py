"""Which candidates go on from the first fold to the others, and so become the members of the mixture."""

from gpopinf.runtime.errors import FitError
from gpopinf.series.selection import Entry, ModelSelection

HOPELESS = 6.0  # times the least error in the first fold, noise aside: such an entry would get no weight
_MOST_STARTABLE = 2  # members that take any start, such as polynomials, for which the other folds are expensive
_NOISE_SHARE = 0.7  # of the estimated noise, which is subtracted from the errors before they are compared


def choose_finalists(selection: ModelSelection, fallback: Entry) -> list[Entry]:
    """The candidates that are worth the other folds, the best first, and then the `fallback` if it was asked for."""
    families = selection.task.families
    candidates = [entry for entry in selection.entries if entry is not fallback]
    _discount_imitated_seasons(candidates)
    finalists = _screened(selection, candidates)
    if "fallback" in families:
        finalists.append(fallback)
    if not finalists:
        raise FitError(f"no model of the families {', '.join(families)} fits the data. Try others, or a lower --rank.")
    return finalists


def _discount_imitated_seasons(candidates: list[Entry]) -> None:
    """A polynomial is no longer favoured unless it beats every model of a field's season: it only imitates that."""
    seasonal_errors = [entry.error for entry in candidates if entry.has_field_season]
    for entry in candidates:
        if entry.member.family == "polynomial" and not all(entry.error < error for error in seasonal_errors):
            entry.favoured = False


def _screened(selection: ModelSelection, candidates: list[Entry]) -> list[Entry]:
    """Those whose error in the first fold is not hopeless, the best first, with two kinds of exception.

    One that can start from any single snapshot is always among them. So is a candidate that its family favours for
    its evidence: the first fold may end before a transient shows why.
    """
    noise_floor = min(selection.noise.sum(), selection.least_error) * _NOISE_SHARE
    least_excess = selection.least_error - noise_floor + selection.resolution
    ordered = sorted(candidates, key=lambda entry: entry.error)
    hopeful = [entry for entry in ordered if entry.error - noise_floor <= HOPELESS * least_excess]

    startable = [entry for entry in ordered if entry.member.takes_start]
    hopeful_startable = [entry for entry in startable if entry in hopeful]
    chosen = hopeful_startable[:_MOST_STARTABLE] or startable[:1]
    chosen += [entry for entry in hopeful if entry not in startable]
    chosen += [entry for entry in candidates if entry.kept or (entry.favoured and not selection.is_settled())]
    return [entry for entry in ordered if entry in chosen]
