"""Beam models and CT curves, however they were saved."""

import pytest
from clinic import write_machine
from plans import write

from mmu_bridge import InputError
from mmu_bridge.intake.machines import read_machine
from mmu_bridge.settings.hu_table import read_hu_table


@pytest.mark.parametrize(
    "text",
    [
        "-1000,0.001\n0,1\n1500,1.85",
        "Scanner 2\n\nHU;RSP;Tissue\r\n1500;1,85;bone\r\n0;1;water\r\n-1000;0,001;air\r\n;;\r\n",
        "Stopping power ratio\tMass density\tCT number (HU)\n0.001\t0\t\u22121000\n1\t1\t0\n1.85\t2\t1500",
        "% matRad's own form\n# and MCsquare's\n-1000   0.001\n  0  1.000 \n1500 1.85\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_curve(tmp_path, text, encoding):
    (tmp_path / "curve.csv").write_bytes(text.encode(encoding))
    assert read_hu_table(tmp_path / "curve.csv").tolist() == [[-1000, 0.001], [0, 1], [1500, 1.85]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("HU,Density (g/cm3)\n-1000,0\n0,1", "name a density"),
        ("-1000,0,0\n0,1,1", "columns are not clear"),
        ("0,-1000\n1,0\n2,1500", "give HU first"),
        ("0,0.001\n1000,1\n3000,2", "water at 0"),
        ("-1000,0\n0,1\n0,1.1", "each HU once"),
        ("HU,RSP\n-1000,0\n0,#REF!\n100,1.1", "line 3"),
        ("HU,RSP\n-1000,\n0,1\n100,1.1", "line 2"),
        ("HU,RSP\n(1000),0\n0,1\n100,1.1", "line 2"),
        ("HU,RSP", "no rows of numbers"),
    ],
)
def test_a_bad_curve(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"curve\.csv: .*{cause}"):
        read_hu_table(write(tmp_path / "curve.csv", text))


def test_an_emittance_table_gives_the_calibration_the_range_and_the_spot_size(tmp_path):
    room = write_machine(tmp_path)
    machine = read_machine(room)
    assert (machine.energy_range_mev, machine.protons_per_mu.values[0]) == ((70, 150), 1.75e6)
    assert machine.tunes[0].fwhm_x_mm.values[0] == pytest.approx(
        2.3548 * (9 + 2 * 0.2 * 3 * 1.5 + 1.5**2) ** 0.5, rel=1e-4
    )
    assert machine.tunes[0].fwhm_y_mm.values[0] == pytest.approx(2.3548 * (25 - 2 * 0.1 * 5 * 1 + 1) ** 0.5, rel=1e-4)
    table = tmp_path / "beam.csv"
    write(table, "Room 1\n" + "\n".join(table.read_text().replace(",", ";").replace(".", ",").splitlines()[::-1]))
    assert read_machine(room).beam_model.fingerprint == machine.beam_model.fingerprint


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("beam.csv", "0.003,0.002", "3,2", "at 70 MeV the divergence in rad is 3"),
        ("beam.csv", ",0.2,-0.1", "", "8 columns"),
        ("beam.csv", "70.5,70.7", "70.0,70.2", "each once"),
        ("beam.csv", "70.0,70.2", "# BMODPOS 600 mm\n70.0,70.2", "beam_model_plane_mm is 500"),
        ("room.toml", "beam_model_plane_mm = 500", "", "set beam_model_plane_mm"),
        ("room.toml", "beam.csv", "none.csv", "cannot be read"),
    ],
)
def test_a_bad_emittance_table(tmp_path, name, old, new, cause):
    room = write_machine(tmp_path)
    write(tmp_path / name, (tmp_path / name).read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"room\.toml: .*\.csv: .*{cause}"):
        read_machine(room)


def test_an_mcsquare_file(shared, tmp_path):
    text = (shared / "clinic/iba_beam_model.txt").read_text()
    write(tmp_path / "bdl.txt", text)
    room = write(tmp_path / "iba.toml", 'format_version = 1\nname = "IBA"\nmin_mu = 0.02\nbeam_model = "bdl.txt"')
    machine = read_machine(room)
    model, (shifter,) = machine.beam_model, machine.range_shifters
    assert (machine.source_distances_mm, machine.energy_range_mev) == ((2234.8, 1859.1), (100, 225))
    assert (shifter.id, shifter.water_thickness_mm, model.plane_mm) == ("RS_Block", 74.1, 410)
    assert (model.spread_mev[20], model.optics[0, 1, 1, 0], model.shares[0, 1]) == pytest.approx(
        (0.882266, 22.339186, 0.052)
    )
    write(tmp_path / "bdl.txt", text[: text.index("225.000")])
    with pytest.raises(InputError, match="18 numbers for each of its energies"):
        read_machine(room)
