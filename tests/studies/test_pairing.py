"""Each run gets its own row of a table of parameters, in whatever order a shell lists the files."""

from pathlib import Path

import pandas as pd
import pytest

from gpopinf import InputError
from gpopinf.reading.arguments.parameters import stored_parameters
from gpopinf.reading.observations.observations import trajectory
from gpopinf.settings import ReadSettings
from gpopinf.studies.reading.runs import read_parametric

NUMBERS = [1, 2, 3, 10, 20]
VALUES = [7.0, 5.0, 9.0, 6.0, 8.0]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(pattern):
    """A file for each run, which starts at the run's own value; in a shell's order."""
    paths = [Path(pattern.format(number=number, value=value)) for number, value in zip(NUMBERS, VALUES, strict=True)]
    for path, value in zip(paths, VALUES, strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("time,u\n" + "".join(f"{k},{value + k}\n" for k in range(6)))
    return sorted(map(str, paths))


def paired(sources, **labels):
    pd.DataFrame(labels | {"w": VALUES}).to_csv("table.csv", index=False)
    observations = read_parametric(sources, "table.csv", ReadSettings(), [])
    starts = [float(trajectory(observations, k)["u"][0]) for k in range(len(VALUES))]
    assert stored_parameters(observations).values.ravel().tolist() == starts
    return observations.attrs["reading"]


@pytest.mark.parametrize(
    ("pattern", "column", "label"),
    [
        ("run{number}.csv", "run", "run{}"),
        ("run{number}.csv", "run", "{}"),
        ("v2/run{number}_0.csv", "id", "{}"),
        ("flow_run{number}_probes.csv", "name", "run{}"),
        ("Re{number}/postProcessing/probes/0/p", "case", "Re{}"),
        ("Re{number}/postProcessing/probes/0/p", "file", "Re{}/"),
        ("study/{number}/history.csv", "case", "{}"),
        ("study/case{number}/history.csv", "folder", "C:\\study\\case{}"),
    ],
)
def test_labels_name_files_or_folders(pattern, column, label):
    files = written(pattern)
    reading = paired(files, **{column: [label.format(number) for number in NUMBERS]})
    assert f"by the column '{column}'" in reading and f"{pattern.format(number=10)} has w=6" in reading


def test_a_path_may_state_the_value():
    assert "by the values in the files' names" in paired(written("w={value}/data.csv"))


def test_an_order_in_doubt_is_refused_and_a_chosen_one_is_kept():
    files = written("run{number}.csv")
    for order in (files, sorted(files, key=lambda name: name.replace(".", ""))):
        with pytest.raises(InputError, match=r"alphabetical order, with run10.csv before run[12].csv"):
            paired(order)
    assert "parameters in order" in paired(["run*.csv"])
    assert "parameters in order" in paired(["run*.csv"], index=NUMBERS[::-1])


def test_labels_that_disagree_or_miss_a_run_are_refused():
    files, names = written("run{number}.csv"), [f"run{number}" for number in NUMBERS]
    with pytest.raises(InputError, match="no rows for run3.csv"):
        paired(files, run=[name.replace("run3", "rnu3") for name in names])
    with pytest.raises(InputError, match="in one way by the column 'run', and in another by the column 'id'"):
        paired(files, run=names, id=NUMBERS[::-1])
