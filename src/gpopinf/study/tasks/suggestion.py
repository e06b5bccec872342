"""The rule that runs `stages.suggest`."""

import pandas as pd

from gpopinf.settings import ReadSettings, SuggestSettings
from gpopinf.stages import suggest as stage
from gpopinf.study.tasks.request import Request


def suggest(request: Request) -> None:
    """Model → a table of the runs to simulate next."""
    settings = request.section(SuggestSettings)
    runs = stage.suggest(request.load(0), settings.count, settings.among, ReadSettings())
    pd.DataFrame(runs).to_csv(request.outputs[0], index=False)
