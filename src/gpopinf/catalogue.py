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
    choose: str = ""  # for a parameter study: takes its `TrainingRuns` and `StudyTask`, and lists (member, `Relearner`)
    stored: Stored = {}
    default: bool = True  # whether it is tried unasked


FAMILIES = {
    "polynomial": Family(
        "gpopinf.series.families.polynomial.family:enter",
        turn=30,
        choose="gpopinf.studies.families.polynomial:choose",
        stored={
            "PolynomialMember": (
                "gpopinf.series.families.polynomial.member:PolynomialMember",
                "family model factor smoothed step rotation decoder rough reach margin converged",
            ),
            "Decoder": ("gpopinf.series.families.polynomial.decoder:Decoder", "features size weights limit processes"),
            "RenewedPolynomial": (
                "gpopinf.series.families.polynomial.member:UpdatedPolynomial",
                "operators factor process_noise smoothed times values seen",
            ),
            "ParametricPolynomial": (
                "gpopinf.studies.families.polynomial:ParametricPolynomial",
                "model features start",
            ),
            "Features": ("gpopinf.studies.families.polynomial:Features", "space powers offset squared driving"),
        },
    ),
    "sparse": Family(
        "gpopinf.series.families.polynomial.sparse:enter",
        turn=40,
        stored={
            "EquationMember": (
                "gpopinf.series.families.polynomial.equations:EquationMember",
                "family model factor smoothed step rotation decoder rough reach margin converged "
                "rows factors estimates sds probabilities levels noise_terms",
            ),
        },
    ),
    "latent": Family(
        "gpopinf.series.families.latent.family:enter",
        turn=44,
        stored={
            "LatentMember": (
                "gpopinf.series.families.latent.member:LatentMember",
                "model factor spread frame=transform decoder bound usual",
            ),
            "Frame": ("gpopinf.series.families.latent.member:Transform", "rotation shift scale own_columns"),
            "LagModel": ("gpopinf.series.families.latent.model:LagModel", "form theta free noise"),
            "LagForm": (
                "gpopinf.series.families.latent.model:LagForm",
                "step order outputs input_sizes input_knots averaged input_terms projection limits monomials units "
                "knots",
            ),
            "LagNoise": ("gpopinf.series.families.latent.model:LagNoise", "white process red memory"),
            "UpdatedLatent": (
                "gpopinf.series.families.latent.member:UpdatedLatent",
                "theta factor added until times rows targets noise_scale",
            ),
        },
    ),
    "structural": Family(
        "gpopinf.series.families.structural.family:enter",
        turn=46,
        stored={
            "StructuralMember": (
                "gpopinf.series.families.structural.member:StructuralMember",
                "step span periods frequencies power sizes rotation scale input_sizes",
            ),
            "UpdatedStructural": (
                "gpopinf.series.families.structural.member:UpdatedStructural",
                "times values variances",
            ),
        },
    ),
    "oscillators": Family(
        "gpopinf.series.families.exponentials.oscillators:enter",
        turn=20,
        choose="gpopinf.studies.families.exponentials:choose_oscillators",
        stored={
            "Exponentials": (
                "gpopinf.series.families.exponentials.member:Exponentials",
                "family terms span input_sizes runs amplitudes amplitude_factor rate_factor coupling processes",
            ),
            "Terms": ("gpopinf.series.families.exponentials.terms:Terms", "fixed growth frequency parameters"),
            "RenewedExponentials": (
                "gpopinf.series.families.exponentials.member:UpdatedExponentials",
                "processes times red spread latent factor",
            ),
            "ParametricExponentials": (
                "gpopinf.studies.families.exponentials:ParametricExponentials",
                "family terms span input_sizes rates amplitudes mixing rough=residual_variance",
            ),
        },
    ),
    "periodic": Family(
        "gpopinf.series.families.exponentials.spin_up:enter",
        turn=10,
        choose="gpopinf.studies.families.exponentials:choose_orbit",
        stored={
            "SpunUp": ("gpopinf.series.families.exponentials.spun_up:SpunUp", "transient orbit spin_up"),
            "RenewedSpunUp": ("gpopinf.series.families.exponentials.spun_up:UpdatedSpunUp", "orbit"),
        },
    ),
    "noise": Family("gpopinf.series.families.exponentials.oscillators:enter_noise", turn=50),
    "fallback": Family(  # every fit in time enters it first, as the measure of the others
        choose="gpopinf.studies.families.surface:choose",
        stored={
            "Surface": (
                "gpopinf.studies.families.surface:Surface",
                "space points owner=run_index times values doubt=noise_scale span kernels choice signal noise",
            ),
            "Kernel": (
                "gpopinf.studies.families.surface:Kernel",
                "powers lengths time=time_scale curved=nonlinear_variance nugget stretch",
            ),
            "WholeRuns": (
                "gpopinf.studies.families.whole_runs:WholeRuns",
                "times mean modes scores coarse gain spline",
            ),
        },
    ),
}

_SHARED: Stored = {
    "Average": (
        "gpopinf.series.calibration.by_lead:ByLead",
        "members records outside=truncation skill input_offset climate=marginal_sd outlook=mean_risk",
    ),
    "Record": (
        "gpopinf.series.calibration.by_lead:Record",
        "inflation favoured followed_noise discount missed=backtest_error hindsight start_doubt=start_factor",
    ),
    "Skill": ("gpopinf.series.calibration.by_lead:Skill", "lead error coverage fallback_error"),
    "Ensemble": (
        "gpopinf.studies.calibration.by_run:ByRun",
        "space members inflations outside=truncation span climate=marginal_sd noise misses=left_out_errors idle",
    ),
    "Misses": ("gpopinf.studies.calibration.by_run:LeftOutErrors", "times shapes share freedom"),
    "Emulator": ("gpopinf.studies.emulator:Emulator", "kriging inflation freedom coarse gain"),
    "Inversion": ("gpopinf.studies.inversion:Inversion", "measurements sample weights"),
    "Kriging": ("gpopinf.gp.kriging:Kriging", "ranges points values group theta"),
    "Inflation": ("gpopinf.studies.calibration.by_run:Inflation", "unseen ahead started"),
    "Outside": (
        "gpopinf.series.truncation:TruncationError",
        "residual inside ahead ramp reference_lead growth ceiling reference_spread leading",
    ),
    "Update": (
        "gpopinf.series.mixture:Update",
        "measurements noise renewals=members records values outlook=mean_risk outside=truncation",
    ),
    "Logged": ("gpopinf.series.families.logarithm:Logged", "inner logarithm"),
    "Logarithm": ("gpopinf.series.families.logarithm:Logarithm", "columns levels taken offset usual size ceiling"),
    "UpdatedLogged": ("gpopinf.series.families.logarithm:UpdatedLogged", "inner"),
    "Space": ("gpopinf.studies.space:Space", "points"),
    "Interpolant": ("gpopinf.studies.interpolant:Interpolant", "space points values noise doubt=noise_scale"),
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
    classes = {}
    for table in (_SHARED, *(family.stored for family in FAMILIES.values())):
        for stored_name, (code, fields) in table.items():
            field_names = {}
            for entry in fields.split():
                stored_field, _, renamed_field = entry.partition("=")
                field_names[stored_field] = renamed_field or stored_field
            classes[stored_name] = (code, field_names)
    return classes


def resolve(name: str) -> Any:
    """The class or function that a row names. A module that imports this one depends on them all."""
    module, _, attribute = name.partition(":")
    return getattr(import_module(module), attribute)
