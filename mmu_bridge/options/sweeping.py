"""Define the options of a sweep, which are its own and nearly all those of `plan`."""

from typing import TYPE_CHECKING

from mmu_bridge.options.anatomy import BreathingOptions, DoseOptions, ImportOptions, RegistrationChoice
from mmu_bridge.options.choices import Method
from mmu_bridge.options.common import Goals, MachineChoice
from mmu_bridge.options.monte_carlo import MonteCarloOptions
from mmu_bridge.options.planning import EarlierDoseOptions, ExportOptions, SearchOptions, SolverOptions, SpotLimits
from mmu_bridge.options.spec import Kind, PathLike, option

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

OF_ANATOMY = (ImportOptions, DoseOptions, BreathingOptions, RegistrationChoice, MonteCarloOptions)
"""These lead from an anatomy to its spots and their dose."""
OF_PLAN = (*OF_ANATOMY, EarlierDoseOptions, SpotLimits, SolverOptions)


class SweepOptions(ExportOptions, SearchOptions, MachineChoice, Goals, borrowing=OF_PLAN, without=("method", "start")):
    min_weight: "ArrayLike | None" = option(None, Kind.TRIALS, "Minimums in 1e6 particles per fraction.", "5,30,100")
    min_mu: "ArrayLike | None" = option(None, Kind.TRIALS, "Minimums in MU, in place of weights.", "1,2,4")
    max_time: "ArrayLike | None" = option(None, Kind.TRIALS, "Delivery times in seconds to optimise for.", "20,30,45")
    flash_dose: float | None = option(None, Kind.NUMBER, SpotLimits.options()["flash_dose"].help, "GY", within=(0, 1e6))
    methods: tuple[Method, ...] = option(
        (Method.GRADUATED,), Kind.CHOICES, "The methods to try.", "NAME,...", choices=Method, flag="method"
    )
    tolerance: float | None = option(
        None,
        Kind.SHARE,
        "Name the largest minimum whose objective is at most this share above the plan with none; with times to "
        "optimise for, the fastest such plan.",
        "5%",
        within=(0, 1e6),
    )
    scheduler: str | None = option(None, Kind.TEXT, "Run on this Dask scheduler's workers.", "ADDRESS")
    patients: PathLike | None = option(
        None,
        Kind.PATH,
        "A table of each patient's own beams, prescription, structure names, NTCP factors and dose to compare with.",
        "FILE.csv",
    )
    vary: str | None = option(
        None, Kind.TEXT, 'Plan each of these limits for one goal, as in "LeftParotid Dmean=18,22,26".', "GOAL=LIMITS"
    )
    dry_run: bool = option(False, Kind.FLAG, "Only list which structure each name of the protocol finds.")
