"""A cron expression in English."""

from functools import lru_cache

from cron_descriptor import ExpressionDescriptor, Options  # type: ignore[import-untyped]

from tickwell.cron.expression import Expression


@lru_cache(maxsize=1024)
def describe(expression: Expression) -> str:
    second, minute, hour, day, month, weekday = expression.fields
    # cron-descriptor reads steps and the number 7 in this field differently, so it gets plain days.
    days = sorted(expression.weekdays)
    if days[0].startswith("L"):
        weekday = f"{days[0][1]}L"
    elif len(days) == 7:
        weekday = "*"
    elif len(days) > 2 and int(days[-1]) - int(days[0]) == len(days) - 1:
        weekday = f"{days[0]}-{days[-1]}"
    else:
        weekday = ",".join(days)
    # A step that reaches no second value is a single value, and not "every 90 minutes".
    second, minute, hour = (
        str(values[0]) if len(values) == 1 else text
        for text, values in zip(
            (second, minute, hour), (expression.seconds, expression.minutes, expression.hours), strict=True
        )
    )

    def words(day: str, weekday: str) -> str:
        options = Options()
        options.use_24hour_time_format, options.locale_code = True, "en_US"
        fields = " ".join([second, minute, hour, day, month, weekday]).removeprefix("0 ").upper()
        return str(ExpressionDescriptor(fields, options).get_description())

    # It also reads two day fields as "and", and cannot word L in a list.
    numbers = ",".join(item for item in day.split(",") if item != "l")
    day_parts = [part for part in (numbers, "l" if "L" in expression.days else "") if part]
    if expression.needs_both_days:
        choices = [(part, weekday) for part in day_parts]
    else:
        choices = [("*", "*")] if weekday == "*" else [*((part, "*") for part in day_parts), ("*", weekday)]
    first, *others = (words(*choice) for choice in choices)
    if others:
        first = first.replace("only on", "on")
    return "; and ".join([first, *(other[0].lower() + other[1:].replace("only on", "on") for other in others)])
