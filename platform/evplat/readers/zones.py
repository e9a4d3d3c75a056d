"""Time zones by name."""

from zoneinfo import ZoneInfo, available_timezones

from evplat.errors import InputError, suggest


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        remedy = suggest(name, sorted(available_timezones()), most=3)
        raise InputError(f"'{name}' is not an IANA time zone. {remedy}") from None
