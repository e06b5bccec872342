"""PEtab problems: one made here with a closed form, and the format's own test suite."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import allow_warnings
from scipy import optimize, stats

import gpopinf
from gpopinf import InputError
from gpopinf.ode.petab.fit import stated_likelihood

libsbml = pytest.importorskip("libsbml")
pytest.importorskip("petab")
SUITE = Path(__file__).parents[3] / "shared/data/petab/suite"
T = np.array([0.5, 1, 2, 3, 5, 8])


def curve(supply, loss, dose):
    """From the steady state without a dose, in a compartment of size 2."""
    return supply / 2 / loss * (1 - dose * np.expm1(-loss * T))


def write_problem(folder, event=False, distribution="normal", estimate=1):
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    room, species = model.createCompartment(), model.createSpecies()
    room.initDefaults(), room.setId("cell"), room.setSize(2)
    species.initDefaults(), species.setId("X"), species.setCompartment("cell"), species.setInitialConcentration(0)
    for name in ("supply", "loss", "dose"):
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(1), parameter.setConstant(True)
    reaction = model.createReaction()
    reaction.setId("net"), reaction.setReversible(True), reaction.addProduct(species, 1)
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula("supply * (1 + dose) - cell * loss * X"))
    if event:
        wash = model.createEvent()
        wash.setId("wash"), wash.setUseValuesFromTriggerTime(True)
        trigger = wash.createTrigger()
        trigger.setMath(libsbml.parseL3Formula("time > 1")), trigger.setPersistent(True), trigger.setInitialValue(True)
    libsbml.writeSBMLToFile(document, str(folder / "model.xml"))
    values = np.append(curve(3, 0.5, 1), curve(3, 0.5, 4)) * 10 ** np.random.default_rng(0).normal(0, 0.02, 12)
    tables = {
        "condition": {"conditionId": ["rest", "low", "high"], "dose": [0, 1, 4]},
        "observable": {"observableId": ["x"], "observableFormula": "X", "noiseFormula": "sd"}
        | {"observableTransformation": "log10", "noiseDistribution": distribution},
        "measurement": {"observableId": "x", "preequilibrationConditionId": "rest", "measurement": values}
        | {"simulationConditionId": np.repeat(["low", "high"], 6), "time": np.tile(T, 2)},
        "parameter": {"parameterId": ["supply", "loss", "sd"], "parameterScale": "log10", "estimate": estimate}
        | {"lowerBound": 1e-3, "upperBound": 1e3, "nominalValue": [2, 1, 0.3]},
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    files = {f"{name}_files": [f"{name}.tsv"] for name in list(tables)[:3]} | {"sbml_files": ["model.xml"]}
    config = {"format_version": 1, "parameter_file": "parameter.tsv", "problems": [files]}
    (folder / "problem.yaml").write_text(yaml.safe_dump(config))

    def cost(logs):
        supply, loss, sd = np.exp(logs)
        medians = np.append(curve(supply, loss, 1), curve(supply, loss, 4))
        return -stats.lognorm.logpdf(values, sd * np.log(10), scale=medians).sum()

    return folder / "problem.yaml", cost


def test_a_problem_reaches_its_maximum_from_the_bounds(tmp_path):
    path, cost = write_problem(tmp_path)
    best, model = optimize.minimize(cost, np.log([3, 0.5, 0.02])), gpopinf.estimate(path, intervals="quick")
    summary = gpopinf.summary(model)
    assert summary["aic"] == pytest.approx(2 * best.fun + 6, abs=1e-3)
    assert [row["mean"] for row in summary["parameters"].values()] == pytest.approx(np.exp(best.x), rel=1e-3)
    assert gpopinf.predict(model, T, experiment="high")["X"].values == pytest.approx(curve(3, 0.5, 4), rel=0.05)


@allow_warnings("the best fit found misses the data")  # the nominal values are not the true ones
def test_a_problem_with_nothing_to_estimate_gives_its_likelihood(tmp_path):
    path, cost = write_problem(tmp_path, estimate=0)
    assert gpopinf.summary(gpopinf.estimate(path))["aic"] == pytest.approx(2 * cost(np.log([2, 1, 0.3])), abs=1e-3)


@pytest.mark.parametrize(
    ("change", "words"), [({"event": True}, "event, 'wash'"), ({"distribution": "laplace"}, "laplace")]
)
def test_what_cannot_be_expressed_is_refused_by_name(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        gpopinf.estimate(write_problem(tmp_path, **change)[0])


@pytest.mark.skipif(not SUITE.exists(), reason="the PEtab test suite is not in ../shared")
@pytest.mark.parametrize("case", [f"{k:04}" for k in range(1, 21)])
def test_the_suites_likelihoods(case):
    stated = stated_likelihood(SUITE / case / f"_{case}.yaml")[2]
    nominal = pd.read_csv(SUITE / case / "_parameters.tsv", sep="\t", index_col=0)["nominalValue"][stated.names]
    solution = yaml.safe_load((SUITE / case / f"_{case}_solution.yaml").read_text())
    found = stated.likelihood_at(stated.coordinates(nominal.to_numpy(float)))[1]
    assert found == pytest.approx(solution["llh"], abs=solution["tol_llh"])
