"""Time inside the package is a plain number. For dated data it is days since the first observation."""

import re
from dataclasses import asdict, dataclass
from typing import Any

import cftime
import numpy as np
import xarray as xr

from gpopinf.reading.parsing.cells import kind_of_cell
from gpopinf.reading.parsing.dates import parse_dates
from gpopinf.reading.parsing.names import same_units, time_unit
from gpopinf.runtime.arrays import Array
from gpopinf.runtime.errors import InputError
from gpopinf.storage.store import get_json, set_json

_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
_ISO = re.compile(r"(-?\d{4,})-(\d\d?)-(\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d)(?:\.(\d{1,6})\d*)?)?)?")
_SECOND = np.timedelta64(1, "s")
_DAY = 86_400
ROUNDING = 1e-9  # of a span: times this close differ only by how they were computed


@dataclass(frozen=True)
class Clock:
    """How the user's times map to the package's numbers."""

    name: str = "time"
    units: str | None = None  # of undated times
    origin: str | None = None  # the date of time zero
    calendar: str = "proleptic_gregorian"
    date_order: str | None = None  # for the dates that the user types

    @classmethod
    def starting_at(cls, times: xr.DataArray, name: str) -> "Clock":
        """The clock of these times, (m,). If they are dates, the earliest is zero."""
        values = times.values
        if values.dtype.kind == "M":
            return cls(name, origin=str(values.min().astype("datetime64[us]")))
        if isinstance(values[0], cftime.datetime):
            return cls(name, origin=values.min().isoformat(), calendar=values[0].calendar)
        units = "seconds" if values.dtype.kind == "m" else times.attrs.get("units")
        return cls(name, None if units is None else str(units))

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Clock":
        """The clock that a Dataset of the package carries."""
        return cls(**get_json(dataset, "clock"))

    def attach(self, dataset: xr.Dataset) -> None:
        """Store this clock in a Dataset."""
        set_json(dataset, clock=asdict(self))

    def numbers(self, values: Array, source: str, units: str | None = None) -> Array:
        """The times of another file, on this clock."""
        if values.dtype.kind == "m" and time_unit(self.units or "") == "hours":  # as an ODE's times of day are
            return values / np.timedelta64(1, "h")
        if values.dtype.kind in "fium":
            mine, theirs = "days" if self.origin else self.units, "seconds" if values.dtype.kind == "m" else units
            if mine and theirs and not same_units(mine, str(theirs)):
                raise InputError(
                    f"{source} counts time in {theirs}, but the observations count it in {mine}. "
                    "Write both in one unit."
                )
            return values / _SECOND if values.dtype.kind == "m" else _without_float32_noise(values)
        if values.dtype.kind != "M" and not isinstance(values[0], cftime.datetime):
            raise InputError(f"{source}: the times are neither real numbers nor dates (one is {values[0]!r}).")
        if self.origin is None:
            raise InputError(f"{source} has dates, but the observations' times are plain numbers.")
        if values.dtype.kind == "M" and self._uses_numpy:
            return (values.astype("datetime64[us]") - np.datetime64(self.origin)) / _SECOND / _DAY
        if values.dtype.kind == "O" and len({self._family(self.calendar), self._family(values[0].calendar)}) > 1:
            raise InputError(f"{source} has the calendar {values[0].calendar}, not {self.calendar}.")
        return np.array([self._since_origin(str(value), str(value), source) for value in values])

    def number(self, moment: float | str, what: str, date_order: str | None = None) -> float:
        """A time that the user gave, as a number or as a date."""
        if not isinstance(moment, str):
            return float(moment)
        if kind_of_cell(moment) != "date" and not _ISO.fullmatch(moment.strip()):
            raise InputError(f"{what}: '{moment}' is neither a number nor a date such as 2020-01-31.")
        if self.origin is None:
            raise InputError(f"{what}: '{moment}' is a date, but the observations' times are plain numbers.")
        text = (
            moment.strip()
            if _ISO.fullmatch(moment.strip())
            else str(parse_dates([moment], date_order or self.date_order, what)[0])
        )
        return self._since_origin(text, moment, what)

    def _since_origin(self, text: str, moment: str, what: str) -> float:
        try:
            return (self._date(text) - self._date(str(self.origin))).total_seconds() / _DAY
        except (ValueError, TypeError):  # the second, for a year zero in a calendar that has none
            raise InputError(f"{what}: '{moment}' is not a date of the {self.calendar} calendar.") from None

    def coordinate(self, numbers: Array) -> xr.Variable:
        """Times as the user knows them: numbers with their units, or dates, to the millisecond if seconds apart."""
        if self.origin is None:
            attrs = {"units": self.units} if self.units else {}
            attrs |= {"calendar": "none"} if " since " in (self.units or "") else {}  # or they would be read as dates
            return xr.Variable("time", numbers, attrs)
        offsets = np.round(np.asarray(numbers) * _DAY * 1e6).astype("timedelta64[us]")
        if (abs(offsets) >= _SECOND).any() and (np.diff(np.unique(offsets)) >= _SECOND).all():
            offsets = np.round(np.asarray(numbers) * _DAY * 1000).astype("timedelta64[ms]")
        if self._uses_numpy:
            return xr.Variable("time", np.datetime64(self.origin, "us") + offsets)
        return xr.Variable("time", np.array([self._date(self.origin) + offset for offset in offsets.tolist()]))

    def label(self, number: float, digits: int = 10) -> str:
        """A time, as a message shows it. A number keeps these `digits`, and up to ten for two decimals."""
        if self.origin is None:
            return f"{number:.{min(10, max(digits, len(f'{abs(number):.0f}') + 2))}g}"
        text = str(self.coordinate(np.array([number])).values[0]).replace("T", " ")
        text = text.rstrip("0").rstrip(".") if "." in text and 0 < abs(number) * _DAY < 60 else text.partition(".")[0]
        return text.removesuffix(" 00:00:00")

    def duration(self, span: float) -> str:
        """A span of time with its unit, as a message shows it."""
        return f"{span:.3g}" + (" days" if self.origin else f" {self.units}" if self.units else "")

    @property
    def _uses_numpy(self) -> bool:
        return self.calendar == "proleptic_gregorian"

    @staticmethod
    def _family(calendar: str) -> str:
        return "standard" if calendar in _GREGORIAN else calendar

    def _date(self, text: str) -> Any:
        parts = _ISO.fullmatch(text)
        if parts is None:
            raise ValueError(text)
        *whole, fraction = parts.groups()
        numbers: Any = [int(part or 0) for part in whole] + [int((fraction or "").ljust(6, "0"))]
        return cftime.datetime(*numbers, **dict[str, Any](calendar=self.calendar))


def _without_float32_noise(values: Array) -> Array:
    """float32 0.1 becomes 0.1, not 0.10000000149, so that it compares equal to what the user types."""
    return values.astype(str).astype(float) if values.dtype == np.float32 else values.astype(float)
