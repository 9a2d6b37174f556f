from dataclasses import replace

import numpy as np
from plans import bare_case

from mmu_bridge.analysis.verdict import faults
from mmu_bridge.model.delivery.limits import resolve_limits
from mmu_bridge.model.delivery.spots import StatedOrder
from mmu_bridge.model.plan import Plan


def test_faults_name_the_beams_by_the_numbers_of_their_own_plan():
    case = bare_case(0, 0, 100, [0, 1])
    layout = replace(case.spots.layout, stated=StatedOrder(np.arange(2), np.ones(2, int), (7, 3), ("A", "B")))
    case = replace(case, spots=replace(case.spots, layout=layout))
    limits = replace(resolve_limits(case, min_mu=2), min_layer_mu=3)
    _, spot, _, layer = faults(Plan(case, np.array([5.0, 1.0]), limits))
    assert "spot 2 (beam 3, 100.00 MeV)" in spot and layer == "  beam 3 has 1 MU at 100.00 MeV"
