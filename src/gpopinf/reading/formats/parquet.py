"""Parquet tables, through pyarrow."""

import pandas as pd

from gpopinf.reading.tables.columns import Table, frame_table
from gpopinf.settings import ReadSettings
from gpopinf.storage.atomic import PathLike


def read(path: PathLike, settings: ReadSettings) -> Table:
    """The table in a file, or in a folder of parts."""
    frame = pd.read_parquet(path, engine="pyarrow")
    return frame_table(frame, settings, str(path))
