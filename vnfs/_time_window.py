import functools
import re
from collections.abc import Sequence

from middleclick import Access, Batch, ChainError, PacketVNF
from middleclick.contexts import IP

_DAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_DAY, _WEEK = 24 * 60, 7 * 24 * 60
_TIME = r"([01]?\d|2[0-4]):([0-5]\d)"
_WINDOW = re.compile(rf"(?:({'|'.join(_DAYS)})(?:-({'|'.join(_DAYS)}))?\s+)?{_TIME}\s*-\s*{_TIME}")


def _minutes(window: str) -> set[int]:
    """The minutes of the week that a window covers."""
    if not (match := _WINDOW.fullmatch(window.strip().lower())):
        raise ChainError(f'{window!r} is not a window such as "14:00-21:00" or "mon-fri 7:00-8:30"')
    first, last = _DAYS.index(match[1] or "mon"), _DAYS.index(match[2] or match[1] or "sun")
    start, end = (int(match[at]) * 60 + int(match[at + 1]) for at in (3, 5))
    days = range(first, first + (last - first) % 7 + 1)
    return {
        (day * _DAY + m) % _WEEK for day in days for m in range(start, end + _DAY * (end <= start))
    }


class TimeWindow(PacketVNF):
    """Drops packets outside of the windows, such as "14:00-21:00" or "sat-sun 9:00-0:30".

    `timezone` is a name such as "Europe/Brussels"; by default it is the machine's.
    """

    context = IP("not (icmp6[icmp6type] >= 130 and icmp6[icmp6type] <= 137)")
    access = Access.FILTER
    session: Sequence[str] | None = ()
    reassemble = False

    def __init__(self, *windows: str, timezone: str | None = None) -> None:
        import datetime
        import zoneinfo

        if not windows:
            raise ChainError('TimeWindow needs one or more windows, such as "14:00-21:00"')
        try:
            zone = datetime.UTC if timezone == "UTC" else timezone and zoneinfo.ZoneInfo(timezone)
        except (KeyError, ValueError, OSError):
            raise ChainError(f'there is no time zone {timezone!r}; try "Europe/Brussels"') from None
        self._open = {minute for window in windows for minute in _minutes(window)}
        self._local = functools.partial(datetime.datetime.fromtimestamp, tz=zone or None)

    def process(self, batch: Batch) -> None:
        for packet in batch:
            now = self._local(packet.time)
            if now.weekday() * _DAY + now.hour * 60 + now.minute not in self._open:
                packet.drop()
