"""A cohort of small tanks whose structures are spelt differently, with a protocol and a table."""

import numpy as np
from clinic import Z, write_machine, write_tank
from dicom_builder import box, roi
from plans import write

import mmu_bridge

PROTOCOL = """fractions = 5
skip_missing = true
[prescription]
PTV = 50
[structures.Gland]
names = ["Parotis"]
[[goal]]
structure = "PTV"
goal = "D98% >= 95%"
rank = 2
[[goal]]
structure = "Gland"
goal = "Dmean <= 20 Gy"
rank = 1
[[goal]]
structure = "Body"
goal = "Dmax <= 115%"
rank = 2
[[ntcp]]
name = "Dry"
model = "logistic"
constant = -2
terms = [{ structure = "Gland", coefficient = 0.05 }]
factors = { baseline = 0 }
"""
TABLE = """Patient;Gantry;Prescription PTV;Name Gland;Factor baseline;Compare photons;Note
a;0;;;;a.dcm;
b;0 90;40;;0,5;b.dcm;boost later
c;90;;Speicheldr\u00fcse li;;;
"""
NAMES = {"a": "GLAND", "b": "parotis", "c": "Speicheldr\u00fcse li"}
TIMING = "[timing]\nlayer_switch_s = 1\nscan_speed_m_per_s = [5, 20]\nmu_per_s = 3000\n"


def write_cohort(root):
    """Write it, and return the options that all its sweeps share."""
    options = {"machine": write_machine(root, TIMING), "objectives": write(root / "protocol.toml", PROTOCOL)}
    options |= {"spot_spacing": 8, "dose_resolution": 5}
    for name, gland in NAMES.items():
        (root / name).mkdir()
        write_tank(root / name, more=[roi(gland, box(-9, 3, -30, -14, Z[13:18]))])
    (root / "table.csv").write_text(TABLE, encoding="utf-8-sig")
    case = mmu_bridge.prepare(root / "a", gantry=[270], **options)
    weights = np.ones(case.spots.count)
    weights *= 11 / mmu_bridge.evaluate(case, weights).dose.max()
    mmu_bridge.write_results(mmu_bridge.evaluate(case, weights), root / "photons", report=False)
    for name in "ab":
        (root / f"{name}.dcm").write_bytes((root / "photons/dose.dcm").read_bytes())
    return options | {"effort": "fast"}
