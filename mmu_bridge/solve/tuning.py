"""These are the solver's settings, each with its reason. All are relative to a case's own scale.

benchmarks/ablation.py measures what a setting is worth.
"""

from dataclasses import dataclass, replace

from mmu_bridge.options.choices import Effort


@dataclass(frozen=True)
class SweepSettings:
    """These settings govern one inner solve."""

    opening: int = 8  # sweeps over all spots, enough for most to reach 0, so that the pool is small
    relaxed: int = 20  # sweeps in a stage with no minimum, which take about as long as renewing the surrogate
    hard: int = 3  # sweeps of the paper's rule in a round of settling, after which few spots still jump
    momentum: float = 0.98  # the slow directions, as between neighbouring layers, need this much
    negligible_share: float = 2e-5  # of a spot's curvature; blocks with less are followed once a stage, six in seven
    knee_margin: float = 0.025  # of the prescription; a one-sided term this near is curvature, or steps overshoot
    trust_radius: float = 0.03  # of the prescription; with more rise in a stage, unwatched voxels pass their ceiling
    flattest: float = 1e-4  # of the typical curvature, for a column that is empty on the penalised voxels
    absurd_dose: float = 1e3  # prescriptions; a spot whose minimum gives more is useless, and could overflow float32
    spare_spots: int = 150  # unused ones in any pool, so that a small plan can still grow
    large: float = 1.5e6  # blocks of the matrix; a smaller problem is quick anyway, and has less to make up for haste
    band_width: float = 2.5  # spreads of a spot's squared dose; at 1.5 organs get 0.3 Gy more, and at 0.5 sweeps swing
    band_blocks: float = 1.5e4  # a band with fewer takes less time than handing it to a thread
    sweeps_per_offer: int = 4  # a large one visits its unused spots only so often, as few come on in a sweep
    stages_per_gradient: int = 3  # the gradient of all spots costs as much as a stage, and changes slowly
    stale_slopes: float = 3e-3  # a curved quantity is linearised anew when off by this, about the dose's precision
    stale_offset: float = 0.03  # of the dose; halos are a twentieth of it, so they are then off by a goal's own margin
    early_offset: float = 0.3  # the same while goals are still far off
    exact_offset: float = 2e-4  # rounding the MU moves the dose by less, and so the halos by less than any tolerance
    confirmations: int = 4  # only a bound; settling moves the offset so little that one is nearly always enough
    stalled: float = 1e-5  # of the cost in a stage, near the precision of float32 sums
    settled: float = 1e-4  # the same for a round of settling, too little to show in any figure
    settled_goals: float = 2e-3  # of the objective, once all goals hold; it then moves an organ by 0.01 Gy a round
    settling_rounds: int = 3  # with nothing to hold, more gain under 0.1 %
    constrained_rounds: int = 80  # multipliers need tens of steps
    touching_rounds: int = 16  # after a small change, most multipliers are known
    touching_sweeps: int = 20  # in each of those; more only let the dose drift between the voxels
    patience: int = 12  # rounds in which the violation must fall to the share below, or the limits are given up
    closing_in: float = 0.7  # limits that can be held do far better than this


@dataclass(frozen=True)
class Anneal:
    """An anneal is one ramp of the hardness, geometric from `softest` to `decided`, and from there to 1."""

    stages: int
    sweeps: int  # in each stage, on one surrogate and one pool
    softest: float
    momentum: float
    noise: float  # a step is shaken by this share of the minimum, times sqrt(hardness) * (1 - hardness)
    spare_share: float = 0.4  # the pool holds this many unused spots for each in use
    decided: float = 1.0  # by which nearly all spots have chosen
    closing: int = 0  # of the stages, for the rest of the way


@dataclass(frozen=True)
class Path:
    """A path is one way of pricing groups. Ways that differ a little end on other groups, and the best are kept."""

    pace: float  # the share of the groups that should fade in a stage
    softness: float  # a group of this share of the mean pays half as much for its weight as an empty one
    power: float  # an arc's layers score their totals to this power


@dataclass(frozen=True)
class Budget:
    """A budget is what an effort buys."""

    anneal: Anneal
    paths: tuple[Path, ...]
    retries: int = 0
    spare_visits: float = 0  # retries stop after this much work, so only small problems get any
    brief: Anneal | None = None  # for a large problem in place of `anneal`, which would gain it 1 % at most


@dataclass(frozen=True)
class SearchSettings:
    """These settings govern what follows the first anneal."""

    rescues: int = 2  # reheats for limits that are nearly held, whose multipliers can now change which spots are on
    worth_a_rescue: float = 0.06  # of the prescription; larger misses are conflicts, and not bad luck
    costly: float = 1.1  # times the least cost on the way; below it a slow anneal has too little to gain
    noise_power: float = 0.4  # its noise grows as this power of that ratio, since a costly minimum leaves deep traps
    roughest: float = 8.0  # the largest such ratio that counts, about the largest that was tried
    exact_fit: float = 1e-8  # of an empty plan's objective; the tiles' rounding leaves less


@dataclass(frozen=True)
class TermSettings:
    """These settings govern how objectives are modelled."""

    coldest_share: float = 0.05  # of an EUD, whose derivatives at no dose are unbounded below an exponent of 2
    curvature_memory: float = 0.7  # an EUD's curvature fades slowly, or single voxels run away while it is met
    corner_share: float = 0.02  # of a mean's aim: the width to which the corner of |mean - aim| is rounded
    scenario_following: float = 0.3  # a mean follows a change of worst scenario slowly, or it swings between two
    longest_step: float = 0.3  # of the prescription; an unknown metric is trusted to be linear no farther in a stage
    rarest_log_share: float = -7.0  # a scenario keeps this much weight, so that it can come back in a few stages


@dataclass(frozen=True)
class PenaltySettings:
    """These settings govern the augmented Lagrangian. Weights are multiples of the target's penalty, or for points of a
    target voxel's."""

    point_weight: float = 100.0  # a spot's curvature comes from about so many voxels; a softer point follows slowly
    fading: float = 0.7  # of a weight in each stage that its point is inside; stiff ones slow the sweeps down
    missed: float = 0.035  # a missed point costs a plan like a miss of this many prescriptions, when plans are compared
    tightening: float = 0.5  # of the worst point's excess, by which the aim moves in a stage; more would swing
    least_limit: float = 0.01  # of the prescription; tolerances of a smaller limit are taken of this


@dataclass(frozen=True)
class LimitKind:
    """These settings govern one kind of limit. The first three are shares of the limit beyond it."""

    aim: float  # where the multipliers steer to
    accepted: float  # where a violation begins
    met: float  # how far a finished plan may lie
    strongest: float  # no multiplier pushes more than the first weight does on a miss of this many prescriptions
    softest: float = 1.0  # the first weight, at which a limit is as firm as the target's objectives
    stiffest: float = 10.0  # beyond it the other spots can no longer follow within a stage
    early: float = 3.0  # the same during the first anneal, which takes 40 % longer without this cap
    growth: float = 2.0  # of the weight in each stage that a point is outside; without it constraints are missed
    tightest: float = 0.0  # of its dose: how far the aim may move inside, to keep the worst of many points in
    reach: float = 0.1  # of the prescription; points farther inside are not watched, which keeps large organs cheap


@dataclass(frozen=True)
class DosePriceSettings:
    """These settings give what the guard charges for as much dose as the target's, anywhere."""

    objective_share: float = 1e-3  # of the objective: enough to break ties, and no more
    first: float = 2e-3  # of an empty plan's objective; it leads across a flat objective, and fades
    least: float = 1e-7  # what it fades to, which still breaks ties at an objective of 0
    flat_objective: float = 1e-6  # of an empty plan's; below it many plans are equally good


@dataclass(frozen=True)
class RankingSettings:
    """These govern ranked goals. Misses are shares of a goal's dose, and prices are multiples of the last rank's."""

    firm: float = 10.0  # the price of earlier ranks; 1 Gy of one seldom buys a later goal more than 3
    alone: float = 3.0  # that of an only rank, which has just the default objectives to beat; more settles too slowly
    target: float = 4.0  # the price of a target's goal beside a mean of its rank, which 1 Gy of it seldom buys more of
    peak: float = 6.0  # the same for an organ's peak, which falls by about 1 Gy for each that a target gives up
    dearest_mean: float = 1 / 3  # of the prescription; a higher mean lies in a target, and each 1 % has the same price
    trailing: float = 0.7  # that of safeguards right after the last rank: they yield to a maximum, but not to a mean
    floor: float = 1.4  # that of a floor beside the other safeguards, since a cold spot is the worse fault
    margin_price: float = 0.1  # above what sparing an organ costs a goal, and well under what a missed one does
    weakening: float = 0.2  # of a rank's price, each time that it would have cost an earlier one
    tries: int = 4  # after which it has less weight than the objective
    slack: float = 0.003  # what later ranks may take from a missed goal, or they could not move at all
    equally_late: float = 0.02  # of the time; plans that both miss it and differ by less are compared by their goals
    hopelessly_late: float = 0.5  # of a plan's time; no goal costs so much, so fewer ranks are not tried
    conceded: float = 0.002  # of the prescription; the last bit that a missed goal gains costs all else the most
    conceded_at: float = 0.6  # of the first anneal, by when it is known what such a goal can reach
    precedence: float = 100.0  # a squared miss counts this many times less with each rank
    within_reach: float = 0.004  # such a miss will close as the solve goes on
    patience: int = 8  # stages in which the misses must fall to the share below
    closing_in: float = 0.85  # goals in conflict stall above this


@dataclass(frozen=True)
class VolumeSettings:
    """These settings govern a goal on a volume."""

    band: float = 0.15  # of the prescription, about as far as the dose moves in a stage; farther points wait their turn
    first_stages: int = 6  # in which it gives up nothing; their hard push is what wins a volume that can just be had
    yielding: float = 0.3  # of the points that it cannot win, which it gives up in a stage; more would swing
    regaining: float = 0.05  # of the points beyond its dose, which it asks back in a stage while that dose holds
    patient: float = 0.015  # of the prescription; up to this it gives way in dose, so it is met wherever its twin Dx is
    per_log: float = 0.3  # of the prescription, for a factor of e in a volume; about the slope of a parotid's DVH
    few_points: float = 20.0  # are added to a volume before its logarithm, so that one point is no great miss
    piled: float = 0.003  # of the prescription; while its points are no farther off, a miss counts by their dose


@dataclass(frozen=True)
class FineGridSettings:
    """These settings govern the margins for a fine dose grid. Doses are shares of the prescription."""

    reach: float = 0.2  # a narrow Bragg peak can hide between the voxels, with this much more than all around it
    means_reach: float = 0.1  # of a mean or an EUD, which a finer grid moves by less even beside a steep edge
    most_points: int = 3_000_000  # a mean over more, such as the body's, hardly moves and would take long
    near: float = 0.02  # a limit with more room than this is not moved so far by a round
    margin: float = 0.003  # of a limit; for what a round itself changes between the voxels
    safeguards_leeway: float = 0.01  # they bound single points, and are not worth a round for less
    strength: float = 2.0  # of the last rank's price; with less, coverage yields to the default objectives
    strongest: float = 8.0  # it doubles while a limit stays missed at no cost to a goal, but stays under theirs
    weak: float = 0.1  # the same where there is no room; it is the price of a fixed margin
    rounds: int = 6  # one or two are usual; where there is no room, more only trade one miss for another


@dataclass(frozen=True)
class ExplainingSettings:
    """These settings govern the trials that say why a goal is missed."""

    stages: int = 7  # by when a trial has gained most of what a whole solve would
    small_stages: int = 16  # a small problem can afford to come nearer
    averaged: int = 3  # of the last stages, as the worst of many points jitters from one to the next
    most_trials: int = 3  # of a rank; together they take about half as long as the solve
    ranks: int = 2  # the earliest with a missed goal; later ones have only what those leave
    least_pull: float = 0.05  # of the missed goal's own; a limit that pulls less gains it under 0.05 Gy for 1 Gy
    most_given: float = 0.05  # of the prescription, where that is less than 1 Gy


@dataclass(frozen=True)
class SelectionSettings:
    """These settings govern the choice of groups."""

    first_price: float = 2e-4  # of the cost, too little for any useful group to fade
    price_gain: float = 3.0  # the price rises as this power of the lag behind the path's pace
    fastest_rise: float = 0.4  # of its logarithm in a stage, or many groups fade at once
    most_stages: int = 400  # only a bound
    stages_to_adapt: int = 3  # after groups close, until the others have taken over
    least_cost: float = 1e-6  # of an empty plan's objective, for the price to be a share of
    ruinous: float = 0.05  # of an empty plan's objective: the target is off by a fifth, which is no plan however fast
    still_asked: float = 0.01  # of the prescription, beyond what a missed goal reaches with all groups open
    worth_regaining: float = 0.03  # of its dose: what a choice of groups may cost a goal that is missed anyway
    worth_other_layers: float = 0.02  # of an organ's figure; the minimum takes back most of a smaller gain
    nearly: float = 1.15  # times the limits; a minimum closes about so many of the opening's layers by itself
    small: float = 0.1  # of the work for retries; a problem whose opening takes less can afford the spare paths
    negligible: float = 0.003  # of the objective, the time or the weight: not worth another round
    disappointing: float = 2.0  # times a draft's cost; a timely plan that costs more is worth all the corrections
    spares: int = 4  # closed groups that a small problem tries to open again in its best draft
    worth_thinning: float = 0.03  # of the cost; where higher minimums cost less, a layer would cost more
    most_corrections: int = 8  # only a bound; the forecast of the time is usually right at the second
    worth: float = 0.4  # a layer fades once it gains the plan less than about this many times the price
    most_for_mu: float = 0.04  # of an empty plan's objective, or time would be saved by underdosing
    least_switch_share: float = 0.05  # on a machine whose switches take no time, layers still have a price


@dataclass(frozen=True)
class ForecastSettings:
    """These settings forecast what higher minimums will cost."""

    trial_minimums: tuple[float, float, int] = (0.005, 4.0, 40)  # shares of the mean spot, in steps of a fifth
    uncompensated: float = 0.006  # of a rounded spot's squared error, at a minimum of the mean spot; fitted to solves
    ruinous: float = 0.01  # of an empty plan's objective; the forecast is not to be trusted beyond


@dataclass(frozen=True)
class ArcSettings:
    """These settings govern an arc's sequence."""

    on_sequence: float = 0.4  # of the price, so that a layer on it that is of little use can lose its place
    empty_score: float = 1e-3  # an angle at which all layers have faded still gets one where that is free
    favour: float = 0.1  # a stubborn layer's score gains this a stage, at the price below, and loses it slowly
    high_price: float = 0.03  # of the cost, by which most layers off the sequence have faded
    forgetting: float = 0.97  # a favour lasts about thirty stages, a third of a path
    elasticity: float = 0.3  # a hundredth of the time is worth about so many hundredths of the objective
    whole_turn_share: float = 0.85  # of the time; a longer turn leaves too little for spots and switches up
    turning_share: float = 0.6  # of the time, for turning, in that case
    deg_per_braking: float = 100.0  # a hurried arc switches up about so often, and has to brake for it


@dataclass(frozen=True)
class ExchangeSettings:
    """These settings govern the exchange of beams, or of layers."""

    closed_share: float = 0.4  # of the excess beams in one step; neighbours share a task, so not all may go at once
    lightest: int = 6  # of a set are tried for closing, which is all of a usual set of beams
    rivals: int = 2  # tried in a group's place, by their gradient and as many by their weight with all groups open
    trial_stages: int = 4  # after which poor sets can be told from good ones
    few: int = 24  # groups; trying each in every place then takes seconds on a small problem
    thorough_stages: int = 16  # after which held goals tell even good sets apart
    finalists: int = 3  # of a round, which are compared under the minimum
    most_rounds: int = 6  # only a bound; two are usual


@dataclass(frozen=True)
class RateSettings:
    """These govern the search for a dose rate. Each try is a whole solve, so the counts bound its time."""

    doublings: int = 3  # of one minimum for all layers, after which few spots are left
    widest: float = 16.0  # the first bracket of a minimum or a price, as the ratio of its ends
    halvings: int = 4  # of a bracket, which leaves a minimum within a fifth of the least that would do
    first_price: float = 1.0  # of the cost, for all of the share: what a missed goal is worth
    ruinous: float = 0.2  # of the target's D95 or D5 in a plan with no regard for the rate
    prohibitive: float = 1e3  # of the cost: a price on the beams with several layers that shuts them out
    price_growth: float = 2.0
    price_steps: int = 9
    patience: int = 3  # steps in which a price must gain this much of the share
    least_gain: float = 0.01
    blur: float = 0.4  # of a rate's logarithm, so that voxels at a third of the rate still count
    exchanges: tuple[float, float] = (1e-4, 1e2)  # the bracket of what all of the share is worth, over the cost


SWEEPS, SEARCH, TERMS, PENALTIES = SweepSettings(), SearchSettings(), TermSettings(), PenaltySettings()
RATES, EXPLAINING, VOLUMES = RateSettings(), ExplainingSettings(), VolumeSettings()
DOSE_PRICE, RANKING, SELECTION = DosePriceSettings(), RankingSettings(), SelectionSettings()
FORECAST, ARCS, EXCHANGE, FINE_GRID = ForecastSettings(), ArcSettings(), ExchangeSettings(), FineGridSettings()

# A goal must hold exactly, after MU rounding too. A constraint has a tolerance of 0.1 %, and outranks goals.
GOAL = LimitKind(aim=-2e-3, accepted=-3e-4, met=-3e-5, strongest=0.5, stiffest=30.0, tightest=0.012)
CONSTRAINT = LimitKind(
    aim=-1e-4, accepted=1e-4, met=9e-4, strongest=1.0, softest=0.01, early=0.03, growth=1.25, reach=9
)
# Beside goals it must push back as quickly as they do, and harder than all their prices together.
CONSTRAINT_OVER_GOALS = replace(CONSTRAINT, strongest=30.0, early=GOAL.early, stiffest=GOAL.stiffest, growth=2.0)
LAYER = LimitKind(aim=-2e-3, accepted=0.0, met=0.0, strongest=3.0, softest=0.3, reach=1e9)
# The guard begins softly, so that it hardly disturbs a plan that only touches it, and ends as the strongest.
CEILING = LimitKind(aim=0.005, accepted=0.06, met=0.06, strongest=0.1, softest=0.0025, early=1.5, reach=0.06)
HOT_SPOT = LimitKind(
    aim=0.05, accepted=0.06, met=0.065, strongest=10.0, softest=0.0025, early=1.5, stiffest=50.0, reach=0.03
)

# Most spots are decided between a hardness of 0.003 and 0.1, so all ramps begin below or within that.
EFFORTS = {
    Effort.FAST: Budget(
        Anneal(18, 20, 1e-3, 0.95, 0.05),
        (Path(0.06, 0.1, 0.75),),
        brief=Anneal(12, 12, 1e-3, 0.95, 0.04, decided=0.05, closing=2),
    ),
    Effort.NORMAL: Budget(
        Anneal(30, 30, 3e-4, 0.98, 0.04),
        (Path(0.025, 0.1, 1.0), Path(0.04, 0.05, 0.5)),
        18,
        5e7,
        brief=Anneal(20, 16, 3e-4, 0.98, 0.03, decided=0.05, closing=3),
    ),
    Effort.BEST: Budget(
        Anneal(160, 50, 1e-4, 0.99, 0.03),
        tuple(Path(p, soft, power) for p, power in ((0.01, 1), (0.02, 0.75), (0.03, 0.5)) for soft in (0.05, 0.1, 0.3)),
        100,
        1.5e9,
    ),
}
SPARE_PATHS: tuple[Path, ...] = (Path(0.02, 0.3, 0.5), Path(0.02, 0.03, 0.75))
REHEAT = Anneal(12, 25, 3e-3, 0.95, 0.05)
RESUME = Anneal(4, 16, 3e-3, 0.95, 0.03, decided=0.05, closing=1)
# A plan for an earlier CT is farther off. With these stages, benchmarks/rescans.py ends as low as a fresh solve.
ADAPT, ADAPT_STAGES = Anneal(8, 16, 3e-3, 0.95, 0.03, decided=0.05, closing=2), 2
SLOW = Anneal(170, 45, 1e-3, 0.985, 0.032, spare_share=0.6)
# A small problem has few spots to make up for a poor choice, so its best plan gains from being shaken hard.
RETRIES = (
    Anneal(8, 25, 0.003, 0.95, 0.08),
    Anneal(6, 20, 0.01, 0.9, 0.3),
    Anneal(12, 20, 0.001, 0.97, 0.1),
)
