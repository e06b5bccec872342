"""In IPython, a model or a forecast is shown as its overview, above xarray's own view of it.

They stay plain Datasets: a subclass would not equal what xarray reads from the same file.
"""

import sys
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from gpopinf.report.overview import Overview


def show_overviews() -> None:
    """Tell the running shell, unless its user has chosen a view of Datasets already."""
    shell = sys.modules["IPython"].get_ipython()
    if shell is not None:
        for kind, view in (("text/html", _html), ("text/plain", _plain)):
            if xr.Dataset not in (formatter := shell.display_formatter.formatters[kind]):
                formatter.for_type(xr.Dataset, view)


def _overview(dataset: xr.Dataset) -> "Overview | None":
    if dataset.attrs.get("gpopinf_kind") not in ("model", "forecast", "exploration"):
        return None
    from gpopinf.report.overview import overview
    from gpopinf.report.summaries import summarise

    try:
        return overview(summarise(dataset))
    except (KeyError, ValueError, IndexError):  # a part that was cut out keeps the attributes of the whole
        return None


def _html(dataset: xr.Dataset) -> str:
    usual, found = dataset._repr_html_(), _overview(dataset)
    return f"{found.html()}<details><summary>Variables and attributes</summary>{usual}</details>" if found else usual


def _plain(dataset: xr.Dataset, printer: Any, _cycle: bool) -> None:
    printer.text(found.text() if (found := _overview(dataset)) else repr(dataset))
