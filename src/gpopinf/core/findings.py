"""What a fit or a forecast has to tell the user, before it is put into words."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Finding:
    """A choice, a warning or a failure. A product's `messages.py` has a sentence for each `code`."""

    code: str
    values: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Phrase:
    """What a member says of itself: words with fields as in `gpopinf.messages`, and their values."""

    text: str
    values: dict[str, Any] = field(default_factory=dict)
