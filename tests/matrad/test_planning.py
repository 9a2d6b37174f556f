"""A pln's wishes that the dose command cannot follow are named."""

import numpy as np
import pytest

from mmu_bridge.matrad.matfile.node import Node
from mmu_bridge.matrad.planning import warn_of_what_is_not_followed

ON, OFF = np.ones((1, 1)), np.zeros((1, 1))


@pytest.mark.parametrize(
    ("group", "name", "followed", "other"),
    [
        ("propStf", "useRangeShifter", OFF, ON),
        ("propStf", "addMargin", ON, OFF),
        ("propDoseCalc", "useGivenEqDensityCube", OFF, ON),
        ("propDoseCalc", "ignoreOutsideDensities", ON, OFF),
        ("propDoseCalc", "engine", "HongPB", "MCsquare"),
        ("propDoseCalc", "doseGrid", {"resolution": {}}, {"x": np.arange(5.0)}),
    ],
)
def test_a_setting_that_changes_matrads_dose(group, name, followed, other, caplog):
    warn_of_what_is_not_followed(Node({group: {name: followed}}, "case.mat", "pln"))
    assert not caplog.text
    warn_of_what_is_not_followed(Node({group: {name: other}}, "case.mat", "pln"))
    assert f"pln.{group}.{name}" in caplog.text
