"""The coupling of angular momenta, against QuTiP's."""

import itertools

import numpy as np
import pytest
import qutip

from nmr_hbac.control.kernels.multiplets import clebsch


@pytest.mark.parametrize(("j1", "j2"), [(0, 1), (0.5, 0.5), (1.5, 1), (2.5, 4), (5, 10)])
def test_clebsch_gordan_coefficients(j1, j2):
    totals, ones, others = np.arange(abs(j1 - j2), j1 + j2 + 1), np.arange(-j1, j1 + 1), np.arange(-j2, j2 + 1)
    for j, m1, m2 in itertools.product(totals, ones, others):
        theirs = qutip.clebsch(j1, j2, j, m1, m2, m1 + m2) if abs(m1 + m2) <= j else 0
        assert clebsch(j1, j2, j, m1, m2, m1 + m2) == pytest.approx(theirs, abs=1e-12)
