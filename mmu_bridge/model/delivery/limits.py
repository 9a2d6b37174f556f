"""Define what is deliverable: each weight's limits, the MU grid, and the limits on the delivery as a whole."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from mmu_bridge.model.arrays import Bools, Floats, Ints, freeze
from mmu_bridge.model.case import Case
from mmu_bridge.model.delivery.arc import Track
from mmu_bridge.model.delivery.painting import Paintings
from mmu_bridge.model.delivery.spots import Spots
from mmu_bridge.model.errors import InputError
from mmu_bridge.runtime.spelling import give_stf

log = logging.getLogger(__name__)

_ROUNDING = 1e-12
"""Converting between MU and weight can move a value at a limit by a few units in the last place."""


@dataclass(frozen=True)
class DeliveryRequest:
    max_layers: int | None = None
    max_time_s: float | None = None
    track: Track | None = None
    """Set for an arc."""
    max_up_switches: int | None = None
    flash_dose_gy: float | None = None
    """Set if dose rates are wanted: the physical dose in a fraction above which a voxel counts."""
    assumptions: tuple[str, ...] = ()
    max_interplay: float | None = None
    """The points that interplay may add to a target's D5 - D95, if the paintings are chosen for that."""

    @property
    def is_limited(self) -> bool:
        return not (self.max_layers is None and self.max_time_s is None and self.track is None)

    def misses(self, layers: int, seconds: float | None, up_switches: int) -> list[str]:
        """Describe each limit that a plan with these figures breaks."""
        missed = []
        if self.max_time_s is not None and seconds is not None and seconds > self.max_time_s:
            digits = next((n for n in range(4, 17) if float(f"{seconds:.{n}g}") > self.max_time_s), 17)
            missed.append(f"delivery within {self.max_time_s:.12g} s (it takes {seconds:.{digits}g} s)")
        if self.max_layers is not None and layers > self.max_layers:
            missed.append(f"at most {self.max_layers} layers (it has {layers})")
        if self.max_up_switches is not None and up_switches > self.max_up_switches:
            missed.append(f"at most {self.max_up_switches} switches up (it has {up_switches})")
        return missed


@dataclass(frozen=True, eq=False)
class Limits:
    """Limits say that each spot's weight is 0 or from `min_weight` to `max_weight`."""

    min_weight: Floats
    max_weight: Floats
    min_layer_mu: float = 0.0
    """Each energy layer's total is 0 or at least this."""
    mu_step: float = 0.0
    """Each spot's MU is rounded to a multiple of this after the solve; 0 for no rounding."""
    delivery: DeliveryRequest = field(default_factory=DeliveryRequest)
    paintings: Paintings | None = None
    """Set if each spot has a count of its own. `mu_step` is then that of one painting."""

    def __post_init__(self) -> None:
        low, high = freeze(self, "min_weight", np.float64), freeze(self, "max_weight", np.float64)
        if (low > high).any():
            spot = int(np.argmax(low > high))
            raise InputError(
                f"spot {spot + 1} has a minimum weight of {low[spot]:g}, above its maximum of {high[spot]:g}; "
                "lower the minimum, raise the maximum, or keep the spot off with a maximum of 0"
            )

    def only(self, is_kept: Bools) -> "Limits":
        """Return the limits with all other spots off."""
        return replace(self, min_weight=self.min_weight * is_kept, max_weight=np.where(is_kept, self.max_weight, 0))

    def painted(self, paintings: Paintings) -> "Limits":
        """Turn the limits of one painting into those of spots that are painted so often."""
        low, high = self.min_weight * paintings.counts, self.max_weight * paintings.counts
        return replace(self, min_weight=low, max_weight=high, paintings=paintings)

    @property
    def mu_steps(self) -> Floats | float:
        """What each spot's MU are a multiple of."""
        return self.mu_step if self.paintings is None else self.mu_step * self.paintings.counts.astype(np.float64)

    def violations(self, weights: Floats) -> Ints:
        """Return the spots that cannot be delivered."""
        outside = (weights < self.min_weight * (1 - _ROUNDING)) | (weights > self.max_weight * (1 + _ROUNDING))
        return np.flatnonzero((weights != 0) & outside)

    def light_layers(self, spots: Spots, weights: Floats) -> Ints:
        """Return the layers in use whose total is under the layer minimum."""
        if spots.layout is None:
            return np.zeros(0, dtype=np.int64)
        totals = np.bincount(spots.layout.layer, spots.to_mu(weights))
        return np.flatnonzero((totals > 0) & (totals < self.min_layer_mu * (1 - _ROUNDING)))


def resolve_limits(
    case: Case,
    *,
    min_weight: ArrayLike | None = None,
    min_mu: ArrayLike | None = None,
    max_weight: ArrayLike | None = None,
    max_mu: ArrayLike | None = None,
) -> Limits:
    """Return the limits asked for. The dij's are the default; a machine's hold whatever is asked."""
    spots = case.spots
    own_low, own_high = spots.to_weights(spots.min_mu), spots.to_weights(spots.max_mu)
    low = _as_weights(spots, "minimum", min_weight, min_mu)
    high = _as_weights(spots, "maximum", max_weight, max_mu)
    times = case.paintings or 1
    low, high = own_low if low is None else times * low, own_high if high is None else times * high
    if not np.isfinite(low).all():
        raise InputError("the minimum must be finite")
    if not high.any() and (max_weight is not None or max_mu is not None or case.machine is None):
        raise InputError("the maximum is 0 for every spot, which leaves no spots at all; give a larger one")
    usable = (high > 0) & ((own_high > 0) | (case.machine is None))
    if ((low < own_low * (1 - _ROUNDING)) | (high > own_high * (1 + _ROUNDING)))[usable].any():
        if case.machine is None:
            log.warning("The limits asked for are wider than dij.minMU and dij.maxMU, and replace them.")
        else:
            log.warning("The limits asked for are wider than the machine's for some spots; there the machine's hold.")
    if case.machine is None:
        return Limits(np.where(usable, low, 0), high)
    machine = case.machine
    low, high = np.where(usable, np.maximum(low, own_low), 0), np.minimum(high, own_high)
    limits = Limits(low, high, machine.min_layer_mu, machine.mu_resolution * machine.paintings)
    if limits.mu_step:
        fewest, most = steps_within(spots, limits)
        if (fewest > most).any():
            raise InputError(
                f"no multiple of the machine's {limits.mu_step:g} MU step lies within the limits of spot "
                f"{np.argmax(fewest > most) + 1}; lower the minimum or raise the maximum"
            )
    return limits


def steps_within(spots: Spots, limits: Limits) -> tuple[Floats, Floats]:
    """Return the fewest and the most MU steps that each spot's limits allow."""
    low, high = (spots.to_mu(weight) / limits.mu_steps for weight in (limits.min_weight, limits.max_weight))
    return np.ceil(low * (1 - _ROUNDING / 2)), np.floor(high * (1 + _ROUNDING / 2))


def round_to_resolution(spots: Spots, limits: Limits, weights: Floats) -> Floats:
    """Round each weight to the nearest whole number of MU steps that keeps its limits and its layer's minimum.

    Rounding repairs nothing: a weight that is outside its limits, rounded or not, stays as it is.
    """
    if not limits.mu_step:
        return weights
    step_mu = np.broadcast_to(limits.mu_steps, weights.shape)
    exact = spots.to_mu(weights) / step_mu
    fewest, most = steps_within(spots, limits)
    nearest = np.rint(exact)
    was_outside = np.zeros(weights.size, dtype=np.bool_)
    was_outside[limits.violations(weights)] = True
    stays = was_outside & ~((nearest >= np.maximum(fewest, 1)) & (nearest <= most))
    steps = np.where(weights > 0, np.clip(nearest, fewest, most), 0)
    steps[stays] = exact[stays]

    if spots.layout is not None and limits.min_layer_mu:
        rounded = spots.to_weights(steps * step_mu)
        for layer in np.setdiff1d(limits.light_layers(spots, rounded), limits.light_layers(spots, weights)):
            members = np.flatnonzero((spots.layout.layer == layer) & (weights > 0) & ~stays)
            for _ in range(members.size):
                if (steps[members] * step_mu[members]).sum() >= limits.min_layer_mu - 1e-9 * limits.mu_step:
                    break
                lost = np.where(steps[members] < most[members], exact[members] - steps[members], -np.inf)
                if lost.max() > -np.inf:
                    steps[members[lost.argmax()]] += 1
    return np.where(stays, weights, spots.to_weights(steps * step_mu))


def _as_weights(spots: Spots, bound: str, weight: ArrayLike | None, mu: ArrayLike | None) -> Floats | None:
    if weight is not None and mu is not None:
        raise InputError(f"give the {bound} as a weight or as MU, not both")
    if weight is not None:
        return _per_spot(spots, f"{bound} weight", weight)
    return None if mu is None else spots.to_weights(_per_spot(spots, f"{bound} MU", mu))


def _per_spot(spots: Spots, name: str, given: ArrayLike) -> Floats:
    try:
        values = np.array(given, dtype=np.float64).reshape(-1)
    except (TypeError, ValueError):
        raise InputError(f"the {name} must be a number or a list of numbers") from None
    if not (values >= 0).all():
        raise InputError(f"the {name} must be a number, 0 or more, not {values[~(values >= 0)][0]:g}")
    if values.size in (1, spots.count):
        return np.broadcast_to(values, spots.count)
    if spots.layout is not None and values.size == spots.layout.layer_count:
        return values[spots.layout.layer]
    per_layer = f"for that, {give_stf()}" if spots.layout is None else f"{spots.layout.layer_count} layers"
    raise InputError(
        f"the {name} has {values.size} values; give one, one per spot ({spots.count} spots) "
        f"or one per energy layer ({per_layer})"
    )
