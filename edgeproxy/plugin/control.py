"""Control, a number of a policy's that an operator may set while the group runs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

ControlValues = Mapping[str, Mapping[str, float]]
"""The values that are set, by each control's `name` and then its `of`."""


@dataclass(frozen=True, kw_only=True)
class Control:
    """A number that an operator may set through the admin API, or leave to the policy."""

    name: str
    """A word, such as `bid`."""
    of: str = ""
    """The tenant or cell that it concerns, if any. The API shows the plan's figures of the same."""
    least: float
    most: float

    def __post_init__(self) -> None:
        if not self.name.isidentifier():
            raise ValueError(f"a control's name is one word, not {self.name!r}")
        if not -math.inf < self.least <= self.most < math.inf:
            raise ValueError(f"control {self.name!r}: {self.least} to {self.most} is no range")
        vars(self).update(of=str(self.of), least=float(self.least), most=float(self.most))
