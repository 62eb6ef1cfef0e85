"""Warnings for options that have nothing to act on.

The result is right without such an option, so it is no error, and scripts that pass it keep their exit code.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..selection.methods import METHODS
from ..selection.problem import Settings
from .job import fields_of
from .session import Session


def given_flags(*groups: Any, **options: object) -> list[str]:
    """List the flags that the user gave: fields of the groups that are not at their default, and options that are set.

    An option's keyword is its flag, with underscores for dashes.
    """
    flags = [f"--{name.replace('_', '-')}" for name, value in options.items() if _differs(value, None)]
    for group in groups:
        for field in fields_of(type(group)):
            if _differs(getattr(group, field.name), field.declared.default):
                flags.append(field.option.flags[-1])
    return flags


def _differs(value: Any, default: object) -> bool:
    if value is None or value is False:
        return False
    if default is None:
        return True
    if default == ():
        return bool(np.size(value))
    return bool(value != default)


def warn_of_unused(run: Session, flags: Sequence[str], circumstance: str) -> None:
    """Say that these flags, if there are any, have no effect. `circumstance` ends the sentence."""
    if flags:
        verb = "has" if len(flags) == 1 else "have"
        run.host.warn(f"{', '.join(flags)} {verb} no effect {circumstance}")


def warn_of_unused_draws(run: Session, methods: Sequence[str], settings: Settings) -> None:
    """Warn of --seed and --searches where the methods draw nothing at random."""
    drawing = [name for name in methods if METHODS[name].seeded]
    given = given_flags(settings)
    if not drawing and "--seed" in given:
        warn_of_unused(run, ["--seed"], f"on {', '.join(methods)}: nothing is drawn at random")
    if "qdeimr" in methods and settings.sampling == "largest":
        idle = ("--seed", "--searches") if drawing == ["qdeimr"] else ("--searches",)
        warn_of_unused(run, [flag for flag in given if flag in idle], "with --sampling largest, which draws no lots")
