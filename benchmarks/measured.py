"""The tables of measured records, and of simulated rigs. An ARX model is run beside the product."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks.cases import print_header, print_row
from benchmarks.records import MEASURED, arx_error, gpopinf_scores, measured_records, simulated_records

_LEAST_ERROR = 0.01  # smaller ones count as this
_RELEASE = "65c0c10"  # among the index's errors, and no peer
_SEEDS = (1, 2)


def _source(source: dict[str, Any]) -> str:
    if source["kind"] == "github":
        return f"`{source['path']}` in [{source['repo']}](https://github.com/{source['repo']})"
    return f"PyPI's `{source['package']}`: `{source['call']}`"


def _by_kind(title: str, rows: pd.DataFrame, *rivals: str) -> None:
    ratios = [f"over {name}" for name in rivals]
    print_header(title, "Kind", "Records", *ratios, f"worst {ratios[-1]}", "coverage", "by the state's band", "CPU s")
    for kind, own in [*rows.groupby("kind", sort=False), ("All", rows)]:
        each = [own.error.clip(_LEAST_ERROR) / own[name].clip(_LEAST_ERROR) for name in rivals]
        typical = (f"{np.exp(np.log(values).mean()):.2f}" for values in each)
        shares = (f"{own[name].mean():.1%}" for name in ("coverage", "state_coverage"))
        print_row(
            kind, len(own), *typical, f"{each[-1].max():.2f}", *shares, f"{np.exp(np.log(own.seconds).mean()):.1f}"
        )


def measured() -> None:
    if not MEASURED.exists():
        print(f"\nThe measured records are skipped: there is no {MEASURED}.")
        return
    print_header("Measured records", "Record", "Kind", "gpopinf", "ARX", "the best peer", "coverage", "CPU s")
    rows, sources = [], {}
    for name, entry, record in measured_records():
        peer, least = min(((k, v) for k, v in entry["errors"].items() if k != _RELEASE), key=lambda pair: pair[1])
        row = gpopinf_scores(record) | {
            "kind": entry["kind"],
            "ARX": arx_error(record),
            "the best peer": least,
            "model": None,
        }
        errors = f"{row['error']:.3f}", f"{row['ARX']:.3f}", f"{least:.3f} {peer}"
        print_row(name, entry["kind"], *errors, f"{row['coverage']:.0%}", f"{row['seconds']:.1f}")
        rows.append(row)
        sources.setdefault(entry["file"], (name, entry["what"], _source(entry["source"])))
    _by_kind("Their errors, as geometric means", pd.DataFrame(rows), "ARX", "the best peer")
    print_header("Where to get them", "Record", "What it is", "From")
    for cells in sources.values():
        print_row(*cells)


def rigs() -> None:
    rows = [
        gpopinf_scores(record) | {"kind": kind, "ARX": arx_error(record), "model": None}
        for seed in _SEEDS
        for _, kind, record in simulated_records(seed)
    ]
    _by_kind("Simulated rigs and series", pd.DataFrame(rows), "ARX")
