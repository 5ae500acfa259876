"""Every magnetic isotope: its gyromagnetic ratio, spin and frequency ratio.

The nuclei are those found in nature, with 3H and 99Tc. The values are IUPAC's (Harris et al., Pure Appl. Chem. 73,
1795, 2001), as tabulated by ssNake. docs/files.md names the tables that they were checked against.
"""

import re
import unicodedata
from typing import NamedTuple

from nmr_hbac.errors import InputError
from nmr_hbac.model.units import PROTON_GAMMA, quoted

ELECTRON = "e"
GENERIC = "generic"
"""A theorist's spin: it has the proton's γ, and any `spin`."""
FREE_ELECTRON_G = 2.00231930436


class Isotope(NamedTuple):
    """The constants of one kind of nucleus, or of the electron."""

    gamma: float
    """γ/2π in Hz/T, with its sign. It sets polarizations."""
    spin: float
    xi: float
    """IUPAC's Ξ: the frequency of 0 ppm as a fraction of the 1H frequency. It sets shifts and carriers."""


ISOTOPES = {
    ELECTRON: Isotope(-28024.9514e6, 0.5, 28024.9514e6 / PROTON_GAMMA),
    GENERIC: Isotope(PROTON_GAMMA, 0.5, 1.0),
    "1H": Isotope(PROTON_GAMMA, 0.5, 1.0),
    "2H": Isotope(6.53590e6, 1.0, 0.15350609),
    "3H": Isotope(45.41483e6, 0.5, 1.06663974),
    "3He": Isotope(-32.43603e6, 0.5, 0.76179437),
    "6Li": Isotope(6.26620e6, 1.0, 0.14716086),
    "7Li": Isotope(16.54846e6, 1.5, 0.38863797),
    "9Be": Isotope(-5.98369e6, 1.5, 0.14051813),
    "10B": Isotope(4.57519e6, 3.0, 0.10743658),
    "11B": Isotope(13.66298e6, 1.5, 0.32083974),
    "13C": Isotope(10.70840e6, 0.5, 0.25145020),
    "14N": Isotope(3.07771e6, 1.0, 0.07226317),
    "15N": Isotope(-4.31727e6, 0.5, 0.10136767),
    "17O": Isotope(-5.77427e6, 2.5, 0.13556457),
    "19F": Isotope(40.07757e6, 0.5, 0.94094011),
    "21Ne": Isotope(-3.36307e6, 1.5, 0.07894296),
    "23Na": Isotope(11.26952e6, 1.5, 0.26451900),
    "25Mg": Isotope(-2.60834e6, 2.5, 0.06121635),
    "27Al": Isotope(11.10308e6, 2.5, 0.26056859),
    "29Si": Isotope(-8.46545e6, 0.5, 0.19867187),
    "31P": Isotope(17.25144e6, 0.5, 0.40480742),
    "33S": Isotope(3.27172e6, 1.5, 0.07676000),
    "35Cl": Isotope(4.17654e6, 1.5, 0.09797909),
    "37Cl": Isotope(3.47653e6, 1.5, 0.08155725),
    "39K": Isotope(1.98953e6, 1.5, 0.04666373),
    "40K": Isotope(-2.47372e6, 4.0, 0.05802018),
    "41K": Isotope(1.09191e6, 1.5, 0.02561305),
    "43Ca": Isotope(-2.86967e6, 3.5, 0.06730029),
    "45Sc": Isotope(10.35907e6, 3.5, 0.24291747),
    "47Ti": Isotope(-2.4040e6, 2.5, 0.05637534),
    "49Ti": Isotope(-2.40475e6, 3.5, 0.05639037),
    "50V": Isotope(4.25047e6, 6.0, 0.09970309),
    "51V": Isotope(11.21328e6, 3.5, 0.26302948),
    "53Cr": Isotope(-2.4115e6, 1.5, 0.05652496),
    "55Mn": Isotope(10.57625e6, 2.5, 0.24789218),
    "57Fe": Isotope(1.38156e6, 0.5, 0.03237778),
    "59Co": Isotope(10.078e6, 3.5, 0.23727074),
    "61Ni": Isotope(-3.8114e6, 1.5, 0.08936051),
    "63Cu": Isotope(11.31876e6, 1.5, 0.26515473),
    "65Cu": Isotope(12.10270e6, 1.5, 0.28403693),
    "67Zn": Isotope(2.66853e6, 2.5, 0.06256803),
    "69Ga": Isotope(10.24776e6, 1.5, 0.24001354),
    "71Ga": Isotope(13.02074e6, 1.5, 0.30496704),
    "73Ge": Isotope(-1.48974e6, 4.5, 0.03488315),
    "75As": Isotope(7.31502e6, 1.5, 0.17122614),
    "77Se": Isotope(8.15730e6, 0.5, 0.19071513),
    "79Br": Isotope(10.70415e6, 1.5, 0.25053980),
    "81Br": Isotope(11.53838e6, 1.5, 0.27006518),
    "83Kr": Isotope(-1.64423e6, 4.5, 0.03847600),
    "85Rb": Isotope(4.12642e6, 2.5, 0.09654943),
    "87Rb": Isotope(13.98399e6, 1.5, 0.32720454),
    "87Sr": Isotope(-1.85246e6, 4.5, 0.04333822),
    "89Y": Isotope(-2.09492e6, 0.5, 0.04900198),
    "91Zr": Isotope(-3.97478e6, 2.5, 0.09296298),
    "93Nb": Isotope(10.4523e6, 4.5, 0.24476170),
    "95Mo": Isotope(-2.787e6, 2.5, 0.06516926),
    "97Mo": Isotope(-2.846e6, 2.5, 0.06653695),
    "99Tc": Isotope(9.623e6, 4.5, 0.22508326),
    "99Ru": Isotope(-1.956e6, 2.5, 0.04605151),
    "101Ru": Isotope(-2.192e6, 2.5, 0.05161369),
    "103Rh": Isotope(-1.3477e6, 0.5, 0.03186447),
    "105Pd": Isotope(-1.96e6, 2.5, 0.04576100),
    "107Ag": Isotope(-1.73307e6, 0.5, 0.04047819),
    "109Ag": Isotope(-1.99240e6, 0.5, 0.04653533),
    "111Cd": Isotope(-9.06915e6, 0.5, 0.21215480),
    "113Cd": Isotope(-9.48709e6, 0.5, 0.22193175),
    "113In": Isotope(9.3655e6, 4.5, 0.21865755),
    "115In": Isotope(9.3857e6, 4.5, 0.21912629),
    "115Sn": Isotope(-14.0077e6, 0.5, 0.32718749),
    "117Sn": Isotope(-15.26103e6, 0.5, 0.35632259),
    "119Sn": Isotope(-15.9659e6, 0.5, 0.37290632),
    "121Sb": Isotope(10.2551e6, 2.5, 0.23930577),
    "123Sb": Isotope(5.5532e6, 3.5, 0.12959217),
    "123Te": Isotope(-11.23490e6, 0.5, 0.26169742),
    "125Te": Isotope(-13.54542e6, 0.5, 0.31549769),
    "127I": Isotope(8.57777e6, 2.5, 0.20007486),
    "129Xe": Isotope(-11.86039e6, 0.5, 0.27810186),
    "131Xe": Isotope(3.51585e6, 1.5, 0.08243921),
    "133Cs": Isotope(5.62335e6, 3.5, 0.13116142),
    "135Ba": Isotope(4.25819e6, 1.5, 0.09934457),
    "137Ba": Isotope(4.76343e6, 1.5, 0.11112928),
    "138La": Isotope(5.66152e6, 5.0, 0.13194300),
    "139La": Isotope(6.06115e6, 3.5, 0.14125641),
    "141Pr": Isotope(13.0359e6, 2.5, 0.3062),
    "143Nd": Isotope(-2.319e6, 3.5, 0.0545),
    "145Nd": Isotope(-1.429e6, 3.5, 0.0336),
    "147Sm": Isotope(-1.775e6, 3.5, 0.0417),
    "149Sm": Isotope(-1.4630e6, 3.5, 0.0344),
    "151Eu": Isotope(10.5854e6, 2.5, 0.2486),
    "153Eu": Isotope(4.6742e6, 2.5, 0.1098),
    "155Gd": Isotope(-1.30717e6, 1.5, 0.0307),
    "157Gd": Isotope(-1.7139e6, 1.5, 0.0403),
    "159Tb": Isotope(10.235e6, 1.5, 0.2404),
    "161Dy": Isotope(-1.4644e6, 2.5, 0.0344),
    "163Dy": Isotope(2.052e6, 2.5, 0.0482),
    "165Ho": Isotope(9.088e6, 3.5, 0.2134),
    "167Er": Isotope(-1.22799e6, 3.5, 0.0288),
    "169Tm": Isotope(-3.530e6, 0.5, 0.0829),
    "171Yb": Isotope(7.5261e6, 0.5, 0.17499306),
    "173Yb": Isotope(-2.0730e6, 2.5, 0.04821),
    "175Lu": Isotope(4.8625e6, 3.5, 0.11404),
    "176Lu": Isotope(3.4511e6, 7.0, 0.08131),
    "177Hf": Isotope(1.728e6, 3.5, 0.04007),
    "179Hf": Isotope(-1.0856e6, 4.5, 0.02517),
    "181Ta": Isotope(5.1627e6, 3.5, 0.11989600),
    "183W": Isotope(1.79565e6, 0.5, 0.04166387),
    "185Re": Isotope(9.7175e6, 2.5, 0.22524600),
    "187Re": Isotope(9.8170e6, 2.5, 0.22751600),
    "187Os": Isotope(0.98563e6, 0.5, 0.02282331),
    "189Os": Isotope(3.35360e6, 1.5, 0.07765400),
    "191Ir": Isotope(0.7659e6, 1.5, 0.01718),
    "193Ir": Isotope(0.8319e6, 1.5, 0.01871),
    "195Pt": Isotope(9.2923e6, 0.5, 0.21496784),
    "197Au": Isotope(0.75290e6, 1.5, 0.01729),
    "199Hg": Isotope(7.71232e6, 0.5, 0.17910822),
    "201Hg": Isotope(-2.84691e6, 1.5, 0.06611583),
    "203Tl": Isotope(24.73162e6, 0.5, 0.57123200),
    "205Tl": Isotope(24.97488e6, 0.5, 0.57683838),
    "207Pb": Isotope(9.03403e6, 0.5, 0.20920599),
    "209Bi": Isotope(6.9630e6, 4.5, 0.16069288),
    "235U": Isotope(-0.83e6, 3.5, 0.01841400),
}
_BY_CASE = {name.lower(): name for name in ISOTOPES} | {"electron": ELECTRON, "d": "2H"}
_HOW_TO_WRITE = "Give the mass number and symbol of a nucleus that has a spin, as in 13C, or e for an electron."


def isotope_name(text: object) -> str:
    """The table's name for an isotope written as 13C, C13, c-13 or ¹³C."""
    plain = re.sub(r"[\s^_\u2010-\u2015\u2212-]", "", unicodedata.normalize("NFKC", str(text)[:60])).lower()
    plain = re.sub(r"^([a-z]+)(\d+)$", r"\2\1", plain)
    if plain not in _BY_CASE:
        # Only an isotope of the same element is a likely slip: 33S is no misspelling of 13C.
        same = [name for name in ISOTOPES if name.lower().lstrip("0123456789") == plain.strip("0123456789")]
        remedy = f"Did you mean {' or '.join(same)}?" if same else _HOW_TO_WRITE
        raise InputError(f"is {quoted(text)}, which is not a known isotope. {remedy}")
    return _BY_CASE[plain]
