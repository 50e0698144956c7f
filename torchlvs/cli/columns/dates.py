"""Dates and times as people write them, read as days since 1970."""

from datetime import datetime, timedelta

import polars as pl

DATE_ORDERS = ("dmy", "mdy", "ymd")
SERIAL_OF_1970 = 25_569

MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
MONTH_START = "|".join(name[:3] for name in MONTHS)
_MONTH_NUMBERS = {name[:end]: at for at, name in enumerate(MONTHS, 1) for end in (3, 4, None)}
_CLOCK = (
    r"(?P<hour>[0-9]{1,2}):(?P<minute>[0-5][0-9])(?::(?P<second>[0-5][0-9](?:[.,][0-9]+)?))?"
    r" ?(?P<half>am|pm)? ?(?:z|utc|gmt)?(?:(?P<east>[+-][0-9]{2}):?(?P<east_minutes>[0-9]{2})?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_MOMENT = rf"^{_WEEKDAY}(?P<date>.*?)(?:(?:^|t|,? +){_CLOCK})?$"
_DAY, _MONTH, _YEAR = "(?P<d>[0-9]{1,2})", "(?P<m>[0-9]{1,2})", "(?P<y>[0-9]{4}|[0-9]{2})"
_LONG_YEAR, _NAME, _ORDINAL = "(?P<y>[0-9]{4})", r"(?P<m>[a-z]{3,9})\.?", r"(?:st|nd|rd|th|\.)?"
_CLEAR_SHAPES = (
    rf"{_LONG_YEAR}[-/.年] ?{_MONTH}[-/.月] ?{_DAY}日?",
    rf"{_DAY}{_ORDINAL}[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
    rf"{_NAME}[-/ ]{_DAY}{_ORDINAL},?[-/ ]{_YEAR}",
    rf"{_LONG_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
    r"(?P<y>(?:19|20)[0-9]{2})(?P<m>[0-9]{2})(?P<d>[0-9]{2})",
    r"(?P<y>(?:19|20)[0-9]{2})[-/](?P<m>[0-9]{2})(?P<d>)",
    rf"{_NAME}[-/ ]{_LONG_YEAR}(?P<d>)",
)
# With a short year, dots and dashes need padded fields: 1.2.10 is a version.
_OPEN_SHAPE = (
    r"^(?:[0-9]{1,2}[-/.] ?[0-9]{1,2}[-/.] ?[0-9]{4}|[0-9]{1,2}/[0-9]{1,2}/[0-9]{2}"
    r"|[0-9]{2}[-.][0-9]{2}[-.][0-9]{2})$"
)


def read_dates(texts: pl.Series) -> dict[str, pl.Series]:
    """Read trimmed cells under each order of day, month and year. Other cells become null.

    A time with a zone is moved to UTC, and one without stays as written, so that the machine's
    own zone changes nothing. A time alone is a fraction of a day.
    """
    lower = texts.str.to_lowercase().str.strip_prefix("'")
    if lower.str.contains(":", literal=True).any():
        parts = lower.str.extract_groups(_MOMENT).struct.unnest()
        dates, time = parts["date"], _time_of_day(parts)
    else:
        dates, time = lower.str.replace(f"^{_WEEKDAY}", ""), None
    distinct = dates.drop_nulls().unique()
    clear = pl.select(pl.when(distinct == "").then(0.0)).to_series()
    for shape in _CLEAR_SHAPES:
        if clear.null_count() and distinct.str.contains(f"^{shape}$").any():
            clear = clear.fill_null(
                _days(distinct.str.extract_groups(f"^{shape}$").struct.unnest())
            )

    def spread(days: pl.Series) -> pl.Series:
        days = dates.replace_strict(distinct, days, default=None, return_dtype=pl.Float64)
        return days if time is None else days + time

    is_open = distinct.str.contains(_OPEN_SHAPE)
    if not is_open.any():
        return dict.fromkeys(DATE_ORDERS, spread(clear))
    pattern = "([0-9]+)[^0-9]+([0-9]+)[^0-9]+([0-9]+)"
    fields = distinct.set(~is_open, None).str.extract_groups(pattern).struct
    return {
        order: spread(clear.fill_null(_days(fields.rename_fields(list(order)).struct.unnest())))
        for order in DATE_ORDERS
    }


def write_date(days: float) -> str:
    """Write days since 1970 in ISO form."""
    moment = datetime(1970, 1, 1) + timedelta(milliseconds=round(days * 86_400e3))
    return moment.isoformat(" ").removesuffix(" 00:00:00")


def _days(fields: pl.DataFrame) -> pl.Series:
    year = pl.col("y").cast(pl.Int32)
    century = (
        pl.when(pl.col("y").str.len_bytes() > 2).then(0).when(year < 69).then(2000).otherwise(1900)
    )
    month = pl.col("m").replace_strict(
        _MONTH_NUMBERS, default=pl.col("m").cast(pl.Int64, strict=False)
    )
    day = pl.col("d").replace("", "1")
    iso = pl.format("{}-{}-{}", year + century, month, day)
    valid = pl.when(day.str.len_bytes() <= 2).then(iso.str.to_date("%Y-%m-%d", strict=False))
    return fields.select(valid.cast(pl.Float64)).to_series()


def _time_of_day(parts: pl.DataFrame) -> pl.Series:
    def number(name: str) -> pl.Expr:
        return pl.col(name).str.replace(",", ".").cast(pl.Float64).fill_null(0.0)

    half = pl.col("half")
    hour = (
        pl.when(half.is_null())
        .then(number("hour"))
        .otherwise(number("hour") % 12 + 12 * (half == "pm"))
    )
    west = pl.col("east").str.starts_with("-").fill_null(False)
    zone = 60 * number("east") + (1 - 2 * west.cast(pl.Int8)) * number("east_minutes")
    seconds = 60 * (60 * hour + number("minute") - zone) + number("second")
    return parts.select(seconds / 86_400).to_series()
