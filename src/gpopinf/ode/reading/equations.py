"""Reading the equations file."""

import os
from typing import Any

from gpopinf.ode.equations.schema import Equations
from gpopinf.reading.parsing.yaml_files import read_yaml


def read_equations(source: Any) -> Equations:
    """Read the equations from a YAML file, or from a mapping with the same contents."""
    if isinstance(source, str | os.PathLike):
        return Equations.parse(read_yaml(source), str(source))
    return Equations.parse(source, "the equations")
