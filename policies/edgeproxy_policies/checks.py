"""Range checks for the values of options. Each raises a ValueError that names the option."""

LARGEST = 1e15
"""The largest value of an option. It keeps products of options, sizes and rates finite."""


def require_between(low: float, high: float, **options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not low <= value <= high:
            raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value:g}")


def require_not_negative(**options: float | None) -> None:
    require_between(0, LARGEST, **options)


def require_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not value > 0:
            raise ValueError(f"{name} must be above 0, not {value:g}")
    require_between(1 / LARGEST, LARGEST, **options)
