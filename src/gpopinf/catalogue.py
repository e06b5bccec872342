"""The families of reduced model, and the names under which their classes are stored.

Code is named as text, "module:name", so that nothing is imported before it is needed. A stored class lists its stored
fields in order; `old=new` says that the field stored as `old` is `new` in the code. Stored names never change.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, NamedTuple

Stored = Mapping[str, tuple[str, str]]  # stored name: (the class, its fields)


class Family(NamedTuple):
    """One name in --families."""

    enter: str = ""  # takes a `ModelSelection`, and enters candidates in it
    turn: int = 0  # the cheap families enter first, as they may settle the selection
    choose: str = ""  # for a parameter study: takes its `Training` and `Brief`, and lists (member, `Relearner`)
    stored: Stored = {}
    default: bool = True  # whether it is tried unasked


FAMILIES = {
    "polynomial": Family(
        "gpopinf.rom.families.polynomial.family:enter",
        turn=30,
        choose="gpopinf.rom.families.polynomial.parametric:choose",
        stored={
            "PolynomialMember": (
                "gpopinf.rom.families.polynomial.member:PolynomialMember",
                "family model factor smoothed step rotation decoder rough reach margin converged",
            ),
            "Decoder": ("gpopinf.rom.families.polynomial.decoder:Decoder", "features size weights limit processes"),
            "RenewedPolynomial": (
                "gpopinf.rom.families.polynomial.update:UpdatedPolynomial",
                "operators factor process_noise smoothed times values seen",
            ),
            "ParametricPolynomial": (
                "gpopinf.rom.families.polynomial.parametric:ParametricPolynomial",
                "model features start",
            ),
            "Features": ("gpopinf.rom.families.polynomial.parametric:Features", "space powers offset squared driving"),
        },
    ),
    "sparse": Family(
        "gpopinf.rom.families.polynomial.sparse:enter",
        turn=40,
        stored={
            "EquationMember": (
                "gpopinf.rom.families.polynomial.equations:EquationMember",
                "family model factor smoothed step rotation decoder rough reach margin converged "
                "rows factors estimates sds probabilities levels noise_terms",
            ),
        },
    ),
    "latent": Family(
        "gpopinf.rom.families.latent.family:enter",
        turn=44,
        stored={
            "LatentMember": (
                "gpopinf.rom.families.latent.member:LatentMember",
                "model factor spread frame decoder bound usual",
            ),
            "Frame": ("gpopinf.rom.families.latent.member:Frame", "rotation shift scale own_columns"),
            "LagModel": ("gpopinf.rom.families.latent.model:LagModel", "form theta free noise"),
            "LagForm": (
                "gpopinf.rom.families.latent.model:LagForm",
                "step order outputs input_sizes input_knots averaged input_terms projection limits monomials units "
                "knots",
            ),
            "LagNoise": ("gpopinf.rom.families.latent.model:LagNoise", "white process red memory"),
            "UpdatedLatent": (
                "gpopinf.rom.families.latent.update:UpdatedLatent",
                "theta factor added until times rows targets noise_scale",
            ),
        },
    ),
    "structural": Family(
        "gpopinf.rom.families.structural.family:enter",
        turn=46,
        stored={
            "StructuralMember": (
                "gpopinf.rom.families.structural.member:StructuralMember",
                "step span periods frequencies power sizes rotation scale input_sizes",
            ),
            "UpdatedStructural": ("gpopinf.rom.families.structural.update:UpdatedStructural", "times values variances"),
        },
    ),
    "oscillators": Family(
        "gpopinf.rom.families.exponentials.oscillators:enter",
        turn=20,
        choose="gpopinf.rom.families.exponentials.parametric:choose_oscillators",
        stored={
            "Exponentials": (
                "gpopinf.rom.families.exponentials.member:Exponentials",
                "family terms span input_sizes runs amplitudes amplitude_factor rate_factor coupling processes",
            ),
            "Terms": ("gpopinf.rom.families.exponentials.terms:Terms", "fixed growth frequency parameters"),
            "RenewedExponentials": (
                "gpopinf.rom.families.exponentials.update:UpdatedExponentials",
                "processes times red spread latent factor",
            ),
            "ParametricExponentials": (
                "gpopinf.rom.families.exponentials.parametric:ParametricExponentials",
                "family terms span input_sizes rates amplitudes mixing rough",
            ),
        },
    ),
    "periodic": Family(
        "gpopinf.rom.families.exponentials.spin_up:enter",
        turn=10,
        choose="gpopinf.rom.families.exponentials.parametric:choose_orbit",
        stored={
            "SpunUp": ("gpopinf.rom.families.exponentials.spun_up:SpunUp", "transient orbit spin_up"),
            "RenewedSpunUp": ("gpopinf.rom.families.exponentials.spun_up:UpdatedSpunUp", "orbit"),
        },
    ),
    "noise": Family("gpopinf.rom.families.exponentials.oscillators:enter_noise", turn=50),
    "fallback": Family(  # every fit in time enters it first, as the measure of the others
        choose="gpopinf.rom.families.surface:choose",
        stored={
            "Surface": (
                "gpopinf.rom.families.surface:Surface",
                "space points owner times values doubt=noise_scale span kernels choice signal noise",
            ),
            "Kernel": ("gpopinf.rom.families.surface:Kernel", "powers lengths time curved nugget stretch"),
            "WholeRuns": ("gpopinf.rom.families.whole_runs:WholeRuns", "times mean modes scores coarse gain spline"),
        },
    ),
}

_SHARED: Stored = {
    "Average": (
        "gpopinf.rom.calibration.by_lead:ByLead",
        "members records outside=truncation skill input_offset climate outlook",
    ),
    "Record": (
        "gpopinf.rom.calibration.by_lead:Record",
        "inflation favoured followed_noise discount missed hindsight start_doubt",
    ),
    "Skill": ("gpopinf.rom.calibration.by_lead:Skill", "lead error coverage fallback_error"),
    "Ensemble": (
        "gpopinf.rom.calibration.by_run:ByRun",
        "space members inflations outside=truncation span climate noise misses idle",
    ),
    "Misses": ("gpopinf.rom.calibration.by_run:Misses", "times shapes share freedom"),
    "Emulator": ("gpopinf.rom.emulator:Emulator", "kriging inflation freedom coarse gain"),
    "Inversion": ("gpopinf.rom.inversion:Inversion", "measurements sample weights"),
    "Kriging": ("gpopinf.gp.kriging:Kriging", "ranges points values group theta"),
    "Inflation": ("gpopinf.rom.calibration.by_run:Inflation", "unseen ahead started"),
    "Outside": (
        "gpopinf.rom.truncation:TruncationError",
        "residual inside ahead ramp reference_lead growth ceiling reference_spread leading",
    ),
    "Update": (
        "gpopinf.rom.mixture:Update",
        "measurements noise renewals=members records values outlook outside=truncation",
    ),
    "Logged": ("gpopinf.rom.families.logarithm:Logged", "inner logarithm"),
    "Logarithm": ("gpopinf.rom.families.logarithm:Logarithm", "columns levels taken offset usual size ceiling"),
    "UpdatedLogged": ("gpopinf.rom.families.logarithm:UpdatedLogged", "inner"),
    "Space": ("gpopinf.rom.space:Space", "points"),
    "Interpolant": ("gpopinf.rom.interpolant:Interpolant", "space points values noise doubt=noise_scale"),
    "Measurements": ("gpopinf.statespace.measurements:Measurements", "times rows targets counts least"),
    "RedNoise": ("gpopinf.statespace.red_noise:RedNoise", "rate damping ratio variance"),
    "StateSpaceModel": (
        "gpopinf.core.state_space:StateSpaceModel",
        "dynamics operators measurement_noise process_noise",
    ),
    "SmoothedStates": ("gpopinf.core.state_space:SmoothedStates", "times mean sd end_factor"),
    "Polynomial": ("gpopinf.dynamics.polynomial:Polynomial", "rank operators inputs"),
}


def stored_classes() -> dict[str, tuple[str, dict[str, str]]]:
    """The whole table, as {stored name: (the class, {stored field: field})}."""
    rows = [row for table in (_SHARED, *(family.stored for family in FAMILIES.values())) for row in table.items()]
    return {
        name: (code, {each.partition("=")[0]: each.rpartition("=")[2] for each in fields.split()})
        for name, (code, fields) in rows
    }


def resolve(name: str) -> Any:
    """The class or function that a row names. A module that imports this one depends on them all."""
    module, _, attribute = name.partition(":")
    return getattr(import_module(module), attribute)
