"""The settings of simulated and resampled data."""

from typing import Annotated, Literal

from pydantic import Field

from gpopinf import limits
from gpopinf.settings import Positive, Section, Seeded, Whole, WindowSettings


class SimulateSettings(Section):
    system: Literal["euler", "heat", "seird"] | None = None
    diffusion: Positive = 0.005


class ObserveSettings(WindowSettings, Seeded):
    noise: Annotated[float, Field(ge=0)] = 0.0
    m: Annotated[Whole, Field(ge=limits.MIN_TIMES, le=100_000)] | None = None
