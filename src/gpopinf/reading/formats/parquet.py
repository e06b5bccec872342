"""Parquet tables, through pyarrow."""

import pandas as pd

from gpopinf.reading.tables.columns import Table, frame_table
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike


def read(path: PathLike, settings: ReadSettings) -> Table:
    """A file, or a folder of parts."""
    return frame_table(pd.read_parquet(path, engine="pyarrow"), settings, str(path))
