"""Converting between the user's times and the package's.

Inside the package, time is a plain number. For data with dates, it is the days since the first observation.
"""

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

ROUNDING = 1e-9  # relative to a span of time: times that are this close differ only by rounding error

_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
_ISO_DATE = re.compile(r"(-?\d{4,})-(\d\d?)-(\d\d?)(?:[T ](\d\d?):(\d\d)(?::(\d\d)(?:\.(\d{1,6})\d*)?)?)?")
_SECOND = np.timedelta64(1, "s")
_SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class Clock:
    """The mapping between the user's times and the plain numbers that the package computes with."""

    name: str = "time"
    units: str | None = None  # of times that are not dates
    origin: str | None = None  # the date of time zero, or None if the times are not dates
    calendar: str = "proleptic_gregorian"
    date_order: str | None = None  # for the dates that the user types

    @classmethod
    def starting_at(cls, times: xr.DataArray, name: str) -> "Clock":
        """The clock of these times, (m,). If they are dates, the earliest is time zero."""
        values = times.values
        if values.dtype.kind == "M":
            return cls(name, origin=str(values.min().astype("datetime64[us]")))
        if isinstance(values[0], cftime.datetime):
            return cls(name, origin=values.min().isoformat(), calendar=values[0].calendar)
        units = "seconds" if values.dtype.kind == "m" else times.attrs.get("units")
        return cls(name, units=None if units is None else str(units))

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Clock":
        """The clock that is stored in one of the package's Datasets."""
        return cls(**get_json(dataset, "clock"))

    def attach(self, dataset: xr.Dataset) -> None:
        """Store this clock in a Dataset."""
        set_json(dataset, clock=asdict(self))

    def numbers(self, values: Array, source: str, units: str | None = None) -> Array:
        """Convert the times of another file, (m,), to numbers on this clock. They are numbers, durations or dates."""
        if values.dtype.kind == "m":
            if time_unit(self.units or "") == "hours":  # an ODE counts times of day in hours
                return values / np.timedelta64(1, "h")
            self._check_units("seconds", source)
            return values / _SECOND
        if values.dtype.kind in "fiu":
            self._check_units(units, source)
            return _without_float32_noise(values)
        return self._dates_as_numbers(values, source)

    def _check_units(self, units: str | None, source: str) -> None:
        clock_units = "days" if self.origin else self.units
        if clock_units and units and not same_units(clock_units, str(units)):
            raise InputError(
                f"{source} counts time in {units}, but the observations count it in {clock_units}. "
                "Write both in one unit."
            )

    def _dates_as_numbers(self, dates: Array, source: str) -> Array:
        """The days since the origin, (m,), for dates of NumPy or of cftime."""
        if dates.dtype.kind != "M" and not isinstance(dates[0], cftime.datetime):
            raise InputError(f"{source}: the times are neither real numbers nor dates (one is {dates[0]!r}).")
        if self.origin is None:
            raise InputError(f"{source} has dates, but the observations' times are plain numbers.")

        if dates.dtype.kind == "M" and self._uses_numpy:
            elapsed = dates.astype("datetime64[us]") - np.datetime64(self.origin)
            return elapsed / _SECOND / _SECONDS_PER_DAY
        if dates.dtype.kind == "O" and _calendar_family(self.calendar) != _calendar_family(dates[0].calendar):
            raise InputError(f"{source} has the calendar {dates[0].calendar}, not {self.calendar}.")
        return np.array([self._days_since_origin(str(date), str(date), source) for date in dates])

    def number(self, moment: float | str, what: str, date_order: str | None = None) -> float:
        """Convert a number or a date that the user gave to a number on this clock. `what` names it in messages."""
        if not isinstance(moment, str):
            return float(moment)

        is_iso_date = _ISO_DATE.fullmatch(moment.strip()) is not None
        if kind_of_cell(moment) != "date" and not is_iso_date:
            raise InputError(f"{what}: '{moment}' is neither a number nor a date such as 2020-01-31.")
        if self.origin is None:
            raise InputError(f"{what}: '{moment}' is a date, but the observations' times are plain numbers.")

        # An ISO date is not parsed as a Gregorian one, since it may exist only in this clock's calendar.
        if is_iso_date:
            return self._days_since_origin(moment.strip(), moment, what)
        date = parse_dates([moment], date_order or self.date_order, what)[0]
        return self._days_since_origin(str(date), moment, what)

    def _days_since_origin(self, iso_date: str, as_typed: str, what: str) -> float:
        try:
            elapsed = self._calendar_date(iso_date) - self._calendar_date(str(self.origin))
            return elapsed.total_seconds() / _SECONDS_PER_DAY
        except (ValueError, TypeError):  # a TypeError comes from the year zero in a calendar that has none
            raise InputError(f"{what}: '{as_typed}' is not a date of the {self.calendar} calendar.") from None

    def coordinate(self, numbers: Array) -> xr.Variable:
        """Convert numbers on this clock, (m,), to the user's times: numbers with their units, or dates.

        Dates that are at least a second apart are rounded to the millisecond, and others to the microsecond.
        """
        if self.origin is None:
            attrs = {}
            if self.units:
                attrs["units"] = self.units
                if " since " in self.units:  # without this, the numbers would be read back as dates
                    attrs["calendar"] = "none"
            return xr.Variable("time", numbers, attrs)

        seconds = np.asarray(numbers) * _SECONDS_PER_DAY
        offsets = np.round(seconds * 1e6).astype("timedelta64[us]")
        if (abs(offsets) >= _SECOND).any() and (np.diff(np.unique(offsets)) >= _SECOND).all():
            offsets = np.round(seconds * 1000).astype("timedelta64[ms]")

        if self._uses_numpy:
            return xr.Variable("time", np.datetime64(self.origin, "us") + offsets)
        dates = [self._calendar_date(self.origin) + offset for offset in offsets.tolist()]
        return xr.Variable("time", np.array(dates))

    def label(self, number: float, digits: int = 10) -> str:
        """Format a time for a message.

        A number has `digits` significant digits, or as many as it needs for two decimals, but at most ten.
        A date shows fractions of a second only within a minute of the origin.
        """
        if self.origin is None:
            integer_digits = len(f"{abs(number):.0f}")
            precision = min(10, max(digits, integer_digits + 2))
            return f"{number:.{precision}g}"

        date = self.coordinate(np.array([number])).values[0]
        text = str(date).replace("T", " ")
        if "." in text and 0 < abs(number) * _SECONDS_PER_DAY < 60:
            text = text.rstrip("0").rstrip(".")
        else:
            text = text.partition(".")[0]
        return text.removesuffix(" 00:00:00")

    def duration(self, span: float) -> str:
        """Format a span of time, with its unit, for a message."""
        units = "days" if self.origin else self.units
        return f"{span:.3g} {units}" if units else f"{span:.3g}"

    @property
    def _uses_numpy(self) -> bool:
        """Whether the calendar is that of NumPy's datetime64. The others need cftime."""
        return self.calendar == "proleptic_gregorian"

    def _calendar_date(self, iso_date: str) -> cftime.datetime:
        """Parse an ISO date in this clock's calendar."""
        parts = _ISO_DATE.fullmatch(iso_date)
        if parts is None:
            raise ValueError(iso_date)
        *year_to_second, fraction = parts.groups()
        fields: Any = [int(part or 0) for part in year_to_second]
        microseconds = int((fraction or "").ljust(6, "0"))
        fields.append(microseconds)
        options: dict[str, Any] = {"calendar": self.calendar}
        return cftime.datetime(*fields, **options)


def _calendar_family(calendar: str) -> str:
    """One name for all the Gregorian calendars, whose dates may be mixed."""
    return "standard" if calendar in _GREGORIAN else calendar


def _without_float32_noise(values: Array) -> Array:
    """Convert to float64. A float32 0.1 becomes 0.1, not 0.10000000149, so that it equals what the user types."""
    if values.dtype == np.float32:
        return values.astype(str).astype(float)
    return values.astype(float)
