"""Decide which runs a sweep has for each case."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mmu_bridge.model.errors import InputError
from mmu_bridge.model.machine.machine import Machine
from mmu_bridge.options.choices import Method
from mmu_bridge.options.planning import SolverOptions, SpotLimits
from mmu_bridge.options.sweeping import SweepOptions
from mmu_bridge.runtime.spelling import spell
from mmu_bridge.workflows.delivering import lacking_timing

_BESIDE_TIMES = (0, 3, 10, 30)
"""The minimums to compare with if none are given, as multiples of the machine's."""


@dataclass(frozen=True)
class Run:
    method: Method
    minimum: float
    unit: str
    """'weight' or 'mu'."""
    max_time: float | None = None
    varied: str = ""
    """The structure and the figure of a goal that has `limit` in place of its own."""
    limit: float | None = None

    @property
    def name(self) -> str:
        """The name of its folder. With a varied goal and no limit, it is that of the whole row's page."""
        asked = f"{self.unit}_{self.minimum:.12g}" if self.max_time is None else f"time_{self.max_time:.12g}"
        varied = re.sub(r"[^\w.]+", "-", self.varied).strip("-.")[:40]
        return "_".join(filter(None, [self.method, asked, varied, "" if self.limit is None else f"{self.limit:.12g}"]))

    def limit_options(self, options: SweepOptions) -> SpotLimits:
        is_given = self.minimum or options.min_weight is not None or options.min_mu is not None
        own = {
            "min_weight": None,
            "min_mu": None,
            f"min_{self.unit}": self.minimum if is_given and not self.max_time else None,
        }
        return SpotLimits.among(vars(options) | own | {"max_time": self.max_time})

    def solver_options(self, options: SweepOptions) -> SolverOptions:
        """Return the solver's options, without those that belong only to another of the sweep's methods."""
        others = {name for method in options.methods for name in method.takes} - {*self.method.takes, "guard"}
        return SolverOptions.among(
            {name: own for name, own in vars(options).items() if name not in others} | {"method": self.method}
        )


def runs_of(options: SweepOptions, machine: Machine | None) -> tuple[Run, ...]:
    min_weight, min_mu, methods = options.min_weight, options.min_mu, options.methods
    for name in ("max_time", "flash_dose"):
        if getattr(options, name) is not None and (machine is None or machine.timing is None):
            raise lacking_timing(name)
    times = [] if options.max_time is None else _numbers(options.max_time, "times")
    if options.max_time is not None and not (times and times[0] > 0):
        raise InputError("give one or more times, each above 0", option="max_time")
    timed = tuple(Run(Method.GRADUATED, 0.0, "mu" if min_weight is None else "weight", own) for own in reversed(times))
    if machine and min_weight is None and min_mu is None:
        if times and options.vary:  # which multiplies the runs
            return timed
        own = float(np.median(machine.min_mu.values)) * machine.paintings
        min_mu = [float(f"{own * factor:.2g}") for factor in _BESIDE_TIMES] if times else [0]
    if (min_weight is None) == (min_mu is None):
        raise InputError(
            f"give the minimums as {spell('min_weight')} or as {spell('min_mu')}, or a {spell('machine')} for its own"
        )
    minimums = _numbers(min_mu if min_weight is None else min_weight, "minimums")
    if not (minimums and methods):
        raise InputError("give one or more methods, and one or more minimums")
    minimums = sorted({*minimums, *([] if options.tolerance is None else [0.0])})
    unit = "mu" if min_weight is None else "weight"
    return (*(Run(name, minimum, unit) for name in methods for minimum in minimums), *timed)


def _numbers(given: ArrayLike | None, what: str) -> list[float]:
    try:
        values = np.array(given, dtype=np.float64).reshape(-1)
    except (TypeError, ValueError):
        raise InputError(f"the {what} must be a list of numbers") from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"give {what} that are finite and not negative")
    return sorted({abs(float(f"{value:.12g}")) for value in values})
