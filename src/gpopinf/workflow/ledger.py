"""What a study has asked of its simulator: batches of cases, which are written once and never changed.

    results/simulations/NAME/KEY/after-N.json    the batch that was chosen after N cases
    results/simulations/NAME/KEY/case-N/         its output, its log and its outcome

KEY stands for the command, so another command starts afresh, and the old cases stay.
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
    """One run of the simulator. They are numbered from one."""

    number: int
    values: dict[str, float]
    folder: Path
    output: Path

    @property
    def marker(self) -> str:
        """The file by which Snakemake knows of it."""
        return (self.folder / "done").as_posix()


class Ledger:
    """Of the experiment `name`. It reads the disk at each call, as batches appear while the workflow runs."""

    def __init__(self, name: str, settings: Mapping[str, Any]) -> None:
        self.name, self.settings = name, settings
        identity = json.dumps([settings["simulator"], settings["suffix"]])
        self.key = hashlib.sha256(identity.encode()).hexdigest()[:8]
        self._folder = Path("results", "simulations", name, self.key)

    def batches(self) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each with the number of cases before it."""
        spent = 0
        while (path := self._folder / f"after-{spent}.json").exists():
            yield spent, (batch := json.loads(path.read_text(encoding="utf-8")))
            spent += len(batch["cases"])

    def cases(self, most: int | None = None) -> list[Case]:
        """Those chosen so far, up to the budget or `most`."""
        rows = [values for _, batch in self.batches() for values in batch["cases"]]
        rows = rows[: self.settings["runs"] if most is None else most]
        folders = [self._folder / f"case-{k + 1}" for k in range(len(rows))]
        return [
            Case(k + 1, values, folder, folder / (OUTPUT + self.settings["suffix"]))
            for k, (values, folder) in enumerate(zip(rows, folders, strict=True))
        ]

    def command(self, number: int) -> str:
        """Of that case. It comes from the config alone: a batch's file gives only numbers."""
        case = self.cases(number)[number - 1]
        values = {name: float(case.values[name]) for name in self.settings["ranges"]}
        return command_for(self.settings["simulator"], values, case.output)
