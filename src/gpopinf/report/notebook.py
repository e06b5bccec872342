"""In IPython, a model or a forecast is shown as its overview, above xarray's own view of it.

They stay plain Datasets: a subclass would not equal what xarray reads from the same file.
"""

import sys
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from gpopinf.report.overview import Overview


def show_overviews() -> None:
    """Register the views with the running IPython shell, unless its user has already chosen a view of Datasets."""
    shell = sys.modules["IPython"].get_ipython()
    if shell is None:
        return
    for mime_type, view in (("text/html", _html_view), ("text/plain", _plain_view)):
        formatter = shell.display_formatter.formatters[mime_type]
        if xr.Dataset not in formatter:
            formatter.for_type(xr.Dataset, view)


def _overview_of(dataset: xr.Dataset) -> "Overview | None":
    """The overview of a complete model, forecast or exploration, and None for any other Dataset."""
    if dataset.attrs.get("gpopinf_kind") not in ("model", "forecast", "exploration"):
        return None
    from gpopinf.report.overview import overview
    from gpopinf.report.summaries import summarise

    try:
        return overview(summarise(dataset))
    except (KeyError, ValueError, IndexError):  # a selection from a Dataset keeps the attributes of the whole
        return None


def _html_view(dataset: xr.Dataset) -> str:
    xarray_html = dataset._repr_html_()
    overview = _overview_of(dataset)
    if overview is None:
        return xarray_html
    return f"{overview.html()}<details><summary>Variables and attributes</summary>{xarray_html}</details>"


def _plain_view(dataset: xr.Dataset, printer: Any, _cycle: bool) -> None:
    overview = _overview_of(dataset)
    printer.text(repr(dataset) if overview is None else overview.text())
