"""A made-up machine with a beam model, and a tank of water for it."""

import numpy as np
from dicom_builder import box, roi, write_ct, write_rois
from plans import write

Z = 3.0 * np.arange(-12, 13)
GOALS = 'fractions = 5\n[[objective]]\nstructure = "PTV"\ngoal = "Dmean = 10 Gy"\n'
MACHINE = """format_version = 1
name = "Room"
beam_model = "beam.csv"
beam_model_plane_mm = 500
min_mu = 0.01
source_distances_mm = [1800, 2600]
{}
[snout]
id = "S"
position_mm = 400
[[range_shifters]]
id = "Thick"
water_thickness_mm = 70
snout_offset_mm = 20
[[range_shifters]]
id = "Thin"
water_thickness_mm = 40
snout_offset_mm = 20
"""


def write_machine(folder, keys="", sigma_x=3.0):
    rows = [f"{e},{e + 0.2},0.8,{e * 25000},{sigma_x},5.0,0.003,0.002,0.2,-0.1" for e in np.arange(70, 150.1, 0.5)]
    write(folder / "beam.csv", "\n".join(rows))
    return write(folder / "room.toml", MACHINE.format(keys))


def write_tank(folder, target=(4, 20, -30, -14), position="HFS", more=()):
    """Water from y = -42 to 42 mm, in a CT with 18 mm of air before and behind it."""
    x, y = 3.0 * np.arange(-14, 15), 2.0 * np.arange(-30, 30) + 1
    write_ct(folder, Z, x=x, y=y, position=position, hu=lambda x, y, z: np.where(np.abs(y) < 42, 0, -1000))
    write_rois(
        folder, roi("Body", box(-43.5, 43.5, -42, 42, Z), "EXTERNAL"), roi("PTV", box(*target, Z[13:18]), "PTV"), *more
    )
    return write(folder / "goals.toml", GOALS)
