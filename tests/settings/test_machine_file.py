from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from plans import MACHINE, bare_case, command, write

import mmu_bridge
from mmu_bridge import InputError
from mmu_bridge.intake.machines import read_machine

SPOTS = bare_case(0.0, 0.0, [70, 85, 150]).spots
ROWS = [[70, 2.11e6], [100.5, 2.68e6], [150, 3520000.5]]
CLEAN = "energy_mev,protons_per_mu\n70,2110000\n100.5,2680000\n150,3520000.5\n"
FROM_CSV = MACHINE.replace("[[40, 2e6], [240, 4e6]]", '"table.csv"')


@pytest.fixture
def machine(tmp_path):
    return lambda text: read_machine(write(tmp_path / "m.toml", text))


def test_tables_are_interpolated_and_paintings_multiply_the_limits(machine):
    spots = machine(MACHINE + "max_mu = [[150, 30], [70, 14]]\npaintings = 3").calibrate(SPOTS)
    assert spots.protons_per_mu == pytest.approx([2.3e6, 2.45e6, 3.1e6])
    assert spots.min_mu.tolist() == [3, 3, 3] and spots.max_mu == pytest.approx([42, 51, 90])


def test_a_calibration_is_extrapolated_only_on_request_and_then_aloud(machine, caplog):
    short = MACHINE.replace("[40, 2e6]", "[140, 3e6]")
    with pytest.raises(InputError, match=r"protons_per_mu is given from 140 to 240 MeV, but the spots have 70\.00"):
        machine(short).calibrate(SPOTS)
    assert machine(short + "extrapolate = true").calibrate(SPOTS).protons_per_mu == pytest.approx(
        [2.3e6, 2.45e6, 3.1e6]
    )
    assert "extrapolated" in caplog.text


def test_energies_that_the_machine_lacks_are_refused_or_barred(machine, caplog):
    narrow = MACHINE + "energy_range_mev = [80, 230]\n"
    with pytest.raises(InputError, match=r"1 of 3 spots \(70.00 MeV\) are outside"):
        machine(narrow).calibrate(SPOTS)
    assert machine(narrow + "omit_other_energies = true").calibrate(SPOTS).max_mu.tolist() == [0, np.inf, np.inf]
    assert "cannot be used" in caplog.text


def test_the_remedies_for_a_short_table_and_for_low_energies_work(machine):
    one_row = MACHINE.replace("[[40, 2e6], [240, 4e6]]", "[[150, 3e6]]")
    with pytest.raises(InputError, match=r"energy_range_mev to the table's and omit_other_energies = true$"):
        machine(one_row).calibrate(SPOTS)
    narrowed = one_row + "energy_range_mev = [150, 150]\n"
    with pytest.raises(InputError, match=r"`dose` uses when it is given this machine.*set omit_other_energies = true"):
        machine(narrowed).calibrate(SPOTS)
    assert machine(narrowed + "omit_other_energies = true").calibrate(SPOTS).max_mu.tolist() == [0, 0, np.inf]


def test_a_machines_limits_hold_against_lower_ones(phantom_file, tmp_path):
    case = mmu_bridge.read_case(phantom_file, machine=write(tmp_path / "m.toml", MACHINE))
    limits = mmu_bridge.evaluate(case, np.zeros(251), min_weight=2.5).limits
    assert limits.min_weight == pytest.approx(np.maximum(2.5, 2 + (case.spots.layout.energy_mev - 40) / 100))


def test_without_stf_only_constants_can_apply(machine):
    unplaced = replace(SPOTS, layout=None)
    with pytest.raises(InputError, match="no stf"):
        machine(MACHINE).calibrate(unplaced)
    assert machine(MACHINE.replace("[[40, 2e6], [240, 4e6]]", "3e6")).calibrate(unplaced).protons_per_mu[0] == 3e6


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (MACHINE + "mu_resolutoin = 0.1", "nearest are 'mu_resolution'"),
        (MACHINE + "[timing]\nlayer_switch_s = 1", "timing mu_per_s: is missing"),
        (MACHINE + "mu_resolution = 0,01", "decimal point"),
        (MACHINE + "mu_resolution = nan", "mu_resolution"),
        (MACHINE + "paintings = 0", "paintings"),
        (MACHINE + "max_mu = [70, 5]", "max_mu: give one number"),
        (MACHINE + "max_mu = true", "max_mu: give one number"),
        (MACHINE + 'max_mu = "2.5"', "in quotes"),
        (MACHINE + "max_mu = -1", "not negative"),
        (MACHINE + "max_mu = [[70, 5], [70, 6]]", "70 MeV twice"),
        (MACHINE + 'max_mu = "gone.csv"', r"gone\.csv: cannot be read"),
        (MACHINE.replace("min_mu = 1", ""), "min_mu: is missing"),
        (MACHINE.replace("2e6", "2.11"), "give it in single protons"),
        (MACHINE.replace("[40, 2e6]", "[2e6, 40]"), "in the first column"),
        (MACHINE.replace("version = 1", "version = 2"), "upgrade"),
        (MACHINE.replace("Room1", "A name that is far too long"), "1 to 16"),
    ],
)
def test_a_bad_machine_file_names_the_cause(machine, text, reason):
    with pytest.raises(InputError, match=rf"m\.toml.*{reason}"):
        machine(text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_machine_file_as_windows_saves_it(encoding, tmp_path):
    text = MACHINE.replace("name", "Name").replace("Room1", "Raum Süd").replace("\n", "\r\n")
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    machine = read_machine(tmp_path / "m.toml")
    assert machine.name == "Raum Süd" and machine.protons_per_mu.values.tolist() == [2e6, 4e6]


SAVED = {
    "clean": CLEAN,
    "no headings": CLEAN.split("\n", 1)[1],
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles and blanks": "Gantry 1, calibrated 2024,\n,\n" + CLEAN.replace("\n", "\n,\n\n") + "# by the ion chamber\n",
    "units row": CLEAN.replace("\n70", "\nMeV,1/MU\n70"),
    "spelled": 'Energy (MeV),Protons/MU\n70,"2,110,000"\n100.5,2.68E+06\n150,"3,520,000.5"\n',
    "German": "Energie [MeV];Protons per MU\n70;2.110.000\n100,5;2,68E+06\n150;3.520.000,5\n",
    "French": "E;Protons per MU\n70;2 110 000\n100,5;2\u00a0680\u00a0000\n150;3 520 000,5\n",
    "quoted commas": 'energy,protons_per_mu\n"70","2110000"\n"100,5","2680000"\n"150","3520000,5"\n',
    "more columns": ",min_mu,PROTONS_PER_MU,Energy,note\n,1,3520000.5,150,x\n,1,2110000,70,\n,1,2680000,100.5,\n",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", SAVED)
def test_a_table_as_a_spreadsheet_saves_it(machine, name, encoding, tmp_path):
    (tmp_path / "table.csv").write_bytes(SAVED[name].encode(encoding))
    table = machine(FROM_CSV).protons_per_mu
    assert np.column_stack([table.energy_mev, table.values]).tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "columns are not clear"),
        ("energy;protons_per_mu\n", "no rows of numbers"),
        ("energy;protons_per_mu\n70;211.000\n", "line 2: '211.000' could be read a thousand times apart"),
        ("energy;protons_per_mu\n70,5;2110000.5\n", "decimal point and others a decimal comma"),
        ("energy,protons_per_mu\n70,5,2110000\n", "line 2: there are more cells than headings"),
        ("energy,min_mu\n70,2110000\n", "must be headed protons_per_mu"),
        ("energy,protons_per_mu (1e3)\n70,21100\n", "must be headed protons_per_mu"),
        (CLEAN.replace("2110000", "n/a"), "line 2: 'n/a' is not a number"),
        (CLEAN.replace("100.5", "#DIV/0!"), "line 3: '#DIV/0!' is not a number"),
        (CLEAN.replace("70,2110000", "#NV,#WERT!"), "line 2: '#NV' is not a number"),
        (CLEAN.replace("2680000", ""), "line 3: a cell is empty"),
        (CLEAN.replace("2680000", "2.68.1"), "line 3: '2.68.1' is not a number|decimal"),
        ("70,1,2110000\n100,1,2680000\n", "columns are not clear"),
    ],
)
def test_a_table_that_is_unclear_names_the_line(machine, text, reason, tmp_path):
    write(tmp_path / "table.csv", text)
    with pytest.raises(InputError, match=rf"table\.csv: .*({reason})"):
        machine(FROM_CSV)


def test_spot_sizes_come_from_matrads_base_data(machine, shared):
    generic = shared / "matrad" / "protons_Generic.mat"
    with pytest.raises(InputError, match="name this file there as base_data"):
        read_machine(generic)
    (tune,) = machine(MACHINE + f"base_data = '{generic}'\ntunes = [{{id = 'A'}}]").tunes
    assert tune.id == "A" and tune.fwhm_y_mm.at(np.array([31.73, 162.9, 236.1])) == pytest.approx(
        [22.68, 11, 8.76], abs=0.01
    )
    with pytest.raises(InputError, match="has no MUdata"):
        read_machine(generic)


def test_mu_data_come_from_matrads_base_data(tmp_path):
    data = np.zeros(2, dtype=[(name, object) for name in ("energy", "initFocus", "MUdata")])
    for row, (energy, protons, least) in enumerate([(70.0, 2e6, 1.0), (150.0, 3.6e6, 2.6)]):
        data[row] = (
            energy,
            {"SisFWHMAtIso": [9.0, 12.0]},
            {"numParticlesPerMU": protons, "minMU": least, "maxMU": np.inf},
        )
    scipy.io.savemat(
        tmp_path / "b.mat", {"machine": {"meta": {"machine": "Own", "radiationMode": "protons"}, "data": data}}
    )
    machine = read_machine(tmp_path / "b.mat")
    spots = machine.calibrate(SPOTS)
    assert (machine.name, len(machine.tunes)) == ("Own", 2) and np.isinf(spots.max_mu).all()
    assert spots.protons_per_mu == pytest.approx([2e6, 2.3e6, 3.6e6]) and spots.min_mu == pytest.approx([1, 1.3, 2.6])


@pytest.mark.parametrize(("name", "protons", "minimum"), [("varian-like", 3.52e6, 1), ("iba-like", 1.15e8, 0.02)])
def test_the_examples_can_be_printed_and_are_not_commissioned(machine, name, protons, minimum):
    for example in (machine(command("example-machine", name).stdout), read_machine(name)):
        spots = example.calibrate(SPOTS)
        assert (spots.protons_per_mu[2], spots.min_mu[2], example.commissioned) == (protons, minimum, False)
