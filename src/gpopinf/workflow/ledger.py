"""The record of what a study has asked of its simulator: batches of cases, which are written once and never changed.

    results/simulations/NAME/KEY/after-N.json    the batch that was chosen after N cases
    results/simulations/NAME/KEY/case-N/         the output, the log and the outcome of case N

KEY is a hash of the command, so another command starts afresh, and the old cases are kept.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpopinf.workflow.simulator import OUTPUT, command_for


@dataclass(frozen=True)
class Case:
    """One run of the simulator."""

    number: int  # counted from one
    values: dict[str, float]  # of the parameters
    folder: Path
    output: Path

    @property
    def marker(self) -> str:
        """The file that tells Snakemake that the case has been run."""
        return (self.folder / "done").as_posix()


class Ledger:
    """The batches of the experiment `name`. Each call reads the disk, since batches appear while the workflow runs."""

    def __init__(self, name: str, settings: Mapping[str, Any]) -> None:
        self.name = name
        self.settings = settings
        identity = json.dumps([settings["simulator"], settings["suffix"]])
        self.key = hashlib.sha256(identity.encode()).hexdigest()[:8]
        self._folder = Path("results", "simulations", name, self.key)

    def batches(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yield, for each batch in order, the number of cases before it and the contents of its file."""
        spent = 0
        while True:
            path = self._folder / f"after-{spent}.json"
            if not path.exists():
                return
            batch = json.loads(path.read_text(encoding="utf-8"))
            yield spent, batch
            spent += len(batch["cases"])

    def cases(self, most: int | None = None) -> list[Case]:
        """The cases that have been chosen so far, up to `most` or, by default, the budget of runs."""
        chosen_values = [values for _, batch in self.batches() for values in batch["cases"]]
        if most is None:
            most = self.settings["runs"]

        cases = []
        for number, values in enumerate(chosen_values[:most], start=1):
            folder = self._folder / f"case-{number}"
            output = folder / (OUTPUT + self.settings["suffix"])
            cases.append(Case(number=number, values=values, folder=folder, output=output))
        return cases

    def command(self, number: int) -> str:
        """The shell command of one case. Its text comes from the config alone: a batch's file gives only numbers."""
        case = self.cases(number)[number - 1]
        values = {name: float(case.values[name]) for name in self.settings["ranges"]}
        return command_for(self.settings["simulator"], values, case.output)
