"""The description of one job: the files that it reads, and the request that tells it what to do."""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gpopinf.options.option import named_files
from gpopinf.workflow.config import OPTIONS
from gpopinf.workflow.fingerprints import fingerprint

_INDEX_SUFFIXES = (".pvd", ".xdmf", ".xmf", ".series", ".foam", ".vtm", ".pvtu")  # of files that name other files


class Job(NamedTuple):
    """The inputs and the request that make one file."""

    inputs: list[str]
    request: str  # sorted JSON, as Snakemake compares params reliably only as one string

    @property
    def key(self) -> str:
        """A hash of the inputs' paths and the settings, which names the folder of a shared result."""
        settings = json.loads(self.request)["settings"]
        identity = json.dumps([self.inputs, settings], sort_keys=True)
        return hashlib.sha256(identity.encode()).hexdigest()[:16]


def make_job(task: str, inputs: Sequence[str], settings: dict[str, Any], *modules: str) -> Job:
    """The job that runs `task`, a `module:function` of `workflow.tasks`.

    `modules` are those that the task imports by name, which its fingerprint would otherwise leave out.
    The job reads `inputs`, followed by the files that `settings` name.
    """
    request = {
        "task": task,
        "settings": settings,
        "source": fingerprint(f"workflow.tasks.{task}", *modules),
    }
    files = [*inputs, *_files_named_in(settings)]

    # Snakemake takes braces for a wildcard, with no escape. So such a file is watched through the request.
    modification_times = {path: Path(path).stat().st_mtime_ns for path in files if "{" in path}
    if modification_times:
        request["modified"] = json.dumps(modification_times)
    watched_files = [path for path in files if path not in modification_times]
    return Job(inputs=watched_files, request=json.dumps(request, sort_keys=True))


def _files_named_in(settings: dict[str, Any]) -> list[str]:
    """The user's files that the settings name, including those behind a pattern, a folder or an index file."""
    mentioned = [*settings.get("data", []), *settings.get("update", []), *named_files(settings, OPTIONS)]
    paths = list(dict.fromkeys(mentioned))
    if all(Path(path).is_file() and Path(path).suffix.lower() not in _INDEX_SUFFIXES for path in paths):
        return paths

    # This is imported only when it is needed, since every dry run would pay for its imports.
    from gpopinf.reading.observations.sources import files_behind

    return files_behind(paths)
