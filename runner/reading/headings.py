"""What a column's name says of its role. Its cells must always bear that out."""

import re

DATE_HEADING = re.compile("(?i)date|dato|datum|fecha")
TIME_HEADING = re.compile(
    r"(?i)(?:date|dato|datum|fecha|time|date[ _]?time|time[ _]?stamp|zeit|tid|period|year|month"
    r"|week|day|hour|yyyymm(?:dd)?)(?: ?\(.*\)|[ _]?utc)?"
)
LABEL_HEADING = re.compile(
    rf"(?i)|#|id|index|name|label|scenario|step|unnamed: 0|{TIME_HEADING.pattern[4:]}"
)
MENTIONS_TIME = re.compile(rf"{DATE_HEADING.pattern}|time|zeit|unix|epoch|yymmdd|^(?:ts|dt)$")
STEP_HEADING = re.compile(
    r"(?i)(?:.*[\W_])?(?:hours?|hr|he|hh|hhmm|time|stunde|uhrzeit|heures?|hora|period|interval)"
    r"(?:[\W_].*)?"
)
CALENDAR_HEADING = re.compile(
    r"(?i)year|quarter|month|week|day|hour|minute|weekday|(?:hour|day|week|month)[ _]?of[ _]?"
    r"(?:day|week|month|year)|doy|dow"
)
DATE_PARTS = {
    "year": re.compile("(?i)#?(?:year|yr|yyyy|jahr|år|année|año|anno)"),
    "month": re.compile("(?i)month|mon?|mm|monat|måned|mois|mes|mese"),
    "day": re.compile("(?i)day|dy|dd|tag|dag|jour|día|giorno"),
    "day of year": re.compile("(?i)doy|day[ _]?of[ _]?year"),
    "hour": re.compile("(?i)hour|hr|hh|stunde|time|heure|hora|ora"),
    "minute": re.compile("(?i)minute|mn|minutt?o?"),
}


def may_label(name: str, *, is_whole: bool) -> bool:
    """Whether numbers under this name may be times or labels."""
    hints = MENTIONS_TIME.search(name) or STEP_HEADING.fullmatch(name)
    return bool(LABEL_HEADING.fullmatch(name) or (is_whole and hints))
