"""ODEBench (d'Ascoli et al. 2024): equations learned from one noisy trajectory, and a forecast from another start."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy
from scipy.integrate import solve_ivp

import gpopinf
from benchmarks.cases import PUBLIC, print_header, print_row

_TIMES, _NOISE = np.linspace(0, 10, 150), 0.05
_SURE = 0.9


def _rates(system: dict[str, Any]) -> tuple[list[sympy.Symbol], list[sympy.Expr]]:
    states = list(sympy.symbols(f"x_:{len(system['rates'])}"))
    constants = {f"c_{k}": value for k, value in enumerate(system["constants"])}
    return states, [sympy.sympify(rate.replace("^", "**"), constants) for rate in system["rates"]]


def _solved(system: dict[str, Any], start: int) -> np.ndarray:
    rate = sympy.lambdify(*(lambda states, rates: ([states], rates))(*_rates(system)))
    first = np.array(system["starts"][start], dtype=float)
    return solve_ivp(lambda _, x: rate(x), _TIMES[[0, -1]], first, "LSODA", _TIMES, rtol=1e-9, atol=1e-12).y.T


def scores(system: dict[str, Any], seed: int = 0) -> dict[str, Any]:
    """R² is weighted by the states' variances. A term is true if it is one of those that the rate expands to."""
    (states, rates), seen, truth = _rates(system), _solved(system, 0), _solved(system, 1)
    names = list(map(str, states))
    seen = seen * (1 + _NOISE * np.random.default_rng([seed, system["id"]]).standard_normal(seen.shape))
    model = gpopinf.fit({"time": _TIMES} | dict(zip(names, seen.T, strict=True)))
    forecast = gpopinf.predict(model, _TIMES, start=dict(zip(names, truth[0], strict=True)))
    mean, lower, upper = (np.column_stack([forecast[n + end] for n in names]) for end in ("", "_lower", "_upper"))
    true = {
        (name, term.as_coeff_Mul()[1])
        for name, rate in zip(names, rates, strict=True)
        for term in sympy.Add.make_args(sympy.expand(rate))
    }
    equations = gpopinf.summary(model).get("equations") or {}
    found = {(name, sympy.sympify(e["term"])): e["probability"] for name, terms in equations.items() for e in terms}
    sure = [term in true for term, probability in found.items() if probability > _SURE]
    return {
        "r2": 1 - np.sum((mean - truth) ** 2) / np.sum((truth - truth.mean(axis=0)) ** 2),
        "coverage": np.mean((lower <= truth) & (truth <= upper)),
        "warned": bool(gpopinf.summary(forecast)["warnings"]),
        "polynomial": all(rate.is_polynomial(*states) for rate in rates),
        "exact": {term for term, probability in found.items() if probability > 0.5} == true,
        "sure": len(sure),
        "sure_and_true": sum(sure),
        "model": model,
    }


def systems() -> Iterator[dict[str, Any]]:
    yield from json.loads((PUBLIC / "ode/odebench.json").read_text())


def report(rows: list[dict[str, Any]]) -> None:
    print_header(
        "ODEBench",
        "Systems",
        "R² above 0.9",
        "exactly the true terms",
        "sure terms that are true",
        "too narrow, unwarned",
    )
    polynomial = [row for row in rows if row["polynomial"]]
    for label, own in (
        ("Polynomial", polynomial),
        ("The others", [r for r in rows if not r["polynomial"]]),
        ("All", rows),
    ):
        good, exact = sum(row["r2"] > 0.9 for row in own), sum(row["exact"] for row in own)
        true, sure = (sum(row[key] for row in own) for key in ("sure_and_true", "sure"))
        silent = sum(row["coverage"] < 0.7 and not row["warned"] for row in own)
        print_row(label, f"{good} of {len(own)}", exact, f"{true} of {sure}", silent)


def odebench() -> None:
    if not PUBLIC.exists():
        print(f"\nODEBench is skipped: there is no {PUBLIC}.")
        return
    report([scores(system) for system in systems()])
