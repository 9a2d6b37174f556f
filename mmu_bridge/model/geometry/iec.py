"""Convert between beam angles as a head-first supine patient sees them and as the machine sets them (IEC 61217)."""

from dataclasses import dataclass

from mmu_bridge.model.errors import InputError


@dataclass(frozen=True)
class _Lie:
    roll_deg: int
    """The patient's turn about their own long axis, from supine."""
    feet_first: bool


_POSITIONS = {
    f"{end}{side}": _Lie(roll_deg, end == "FF")
    for end in ("HF", "FF")
    for side, roll_deg in (("S", 0), ("P", 180), ("DL", 90), ("DR", 270))
}


def to_machine_angles(gantry_deg: float, couch_deg: float, position: str) -> tuple[float, float]:
    """Return the gantry and couch angles that give a patient in `position` this head-first supine beam."""
    lie = _lie(position)
    gantry = gantry_deg + lie.roll_deg
    return _wrap(-gantry if lie.feet_first else gantry), _couch(couch_deg, lie, position)


def to_patient_angles(gantry_deg: float, couch_deg: float, position: str) -> tuple[float, float]:
    """Return the head-first supine angles of a beam, which inverts `to_machine_angles`."""
    lie = _lie(position)
    gantry = -gantry_deg if lie.feet_first else gantry_deg
    return _wrap(gantry - lie.roll_deg), _couch(couch_deg, lie, position)


def spot_sign(position: str) -> int:
    """Return the factor on both spot coordinates, either way: feet first, the field turns by half a turn."""
    return -1 if _lie(position).feet_first else 1


def gantry_sign(position: str) -> int:
    """Return 1 if the machine's gantry angle rises with the patient's, which is clockwise; else -1."""
    return -1 if _lie(position).feet_first else 1


def _lie(position: str) -> _Lie:
    if position not in _POSITIONS:
        raise InputError(
            f"beam angles cannot be converted for the patient position '{position[:16]}'; "
            f"use a CT in one of {', '.join(_POSITIONS)}"
        )
    return _POSITIONS[position]


def _couch(couch_deg: float, lie: _Lie, position: str) -> float:
    if lie.roll_deg % 180 and _wrap(couch_deg):
        raise InputError(
            f"a couch angle of {couch_deg:g} cannot be converted for a patient lying on one side ({position}), "
            "because the spot pattern would turn with it; use a couch angle of 0"
        )
    return _wrap(-couch_deg if lie.roll_deg else couch_deg)


def _wrap(angle_deg: float) -> float:
    # Rounding first keeps a tiny negative angle from becoming 360.
    return round(float(angle_deg) % 360, 9) % 360
