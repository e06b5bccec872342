"""In IPython, a model or a forecast is shown as its overview, above xarray's own view of it.

They stay plain Datasets: a subclass would not equal what xarray reads from the same file.
"""

import sys

import xarray as xr


def show_overviews() -> None:
    """Tell the running shell, unless its user has chosen a view of Datasets already."""
    shell = sys.modules["IPython"].get_ipython()
    if shell is not None:
        formatter = shell.display_formatter.formatters["text/html"]
        if xr.Dataset not in formatter:
            formatter.for_type(xr.Dataset, _html)


def _html(dataset: xr.Dataset) -> str:
    usual = dataset._repr_html_()
    if dataset.attrs.get("gpopinf_kind") not in ("model", "forecast", "exploration"):
        return usual
    from gpopinf.overview import overview
    from gpopinf.summaries import summarise

    try:
        found = overview(summarise(dataset))
    except (KeyError, ValueError, IndexError):  # a part that was cut out keeps the attributes of the whole
        return usual
    return f"{found.html()}<details><summary>Variables and attributes</summary>{usual}</details>"
