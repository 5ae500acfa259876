"""The Lindblad operators of a tumbling molecule: Redfield's theory, secular in the Zeeman energies.

An interaction a·T·b holds the products a_p b_q of spherical components, each of which releases one Zeeman energy. All
products that change each isotope's m alike are summed before they are squared, which brings in every
cross-correlation. A neighbour is traced out: each of its components is a random field of its own.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from nmr_hbac.model.molecule import Molecule
from nmr_hbac.model.one_spin import spin_matrices
from nmr_hbac.model.tumbling import Fluctuation, Mode, fluctuations
from nmr_hbac.physics.space import Space

Product = tuple[tuple[int, int], ...]
"""Of spherical components, each as its site and its change in physical m."""

_NEGLIGIBLE = 1e-8
"""An operator this much weaker than the strongest of its kind has a rate below rounding."""


def tumbling_operators(molecule: Molecule, space: Space) -> Iterator[np.ndarray]:
    """Real operators in the root of 1/s, as at infinite temperature. There are as few as give the same relaxation."""
    # By the changes in m, then by independent source of noise, then by product: the amplitude, as a tensor.
    kinds: dict[frozenset, dict[Hashable, dict[Product, np.ndarray]]] = defaultdict(lambda: defaultdict(dict))
    moving = fluctuations(molecule)
    touched = [index for index in space.indices({s for one in moving for s in one.sites}) if index in space.groups]
    wide = Space.of(molecule, [molecule.sites[group.sites[0]] for k, group in space.groups.items() if k not in touched])
    for fluctuation in moving:
        for product, source, amplitude in _terms(molecule, fluctuation):
            changes: Counter[str] = Counter()
            for site, change in product:
                changes[molecule.spins[molecule.sites[site]].isotope] += change
            kinds[frozenset(item for item in changes.items() if item[1])][source][product] = amplitude.ravel()
    for sources in kinds.values():
        products = list(dict.fromkeys(itertools.chain(*sources.values())))
        amplitudes = np.hstack([[one.get(product, np.zeros(9)) for product in products] for one in sources.values()])
        mixtures, sizes, _ = np.linalg.svd(amplitudes, full_matrices=False)
        matrices = np.array([_matrix(molecule, wide, product) for product in products])
        operators = np.tensordot((mixtures * sizes).T[sizes > _NEGLIGIBLE * sizes[0]], matrices, 1)
        yield from _between_blocks(operators, space, touched) if touched else operators


def _between_blocks(operators: np.ndarray, space: Space, groups: list[int]) -> Iterator[np.ndarray]:
    """Operators on the space's levels that relax a symmetric state as these do, in which the `groups` are written out.

    Each part that leads from one copy to another, with one change of each group's J, is an operator of its own.
    """
    copies = list(space.copy_maps(groups))
    blocks = sum(space.size**k * space.factors[index].block[space.digits[index]] for k, index in enumerate(groups))
    changes, largest = np.subtract.outer(blocks, blocks), np.abs(operators).max(initial=0)
    shares = np.prod([space.factors[index].copies[space.digits[index]] for index in groups], axis=0) ** -0.5
    parts = np.concatenate([new.T @ operators @ (old * shares) for new, old in itertools.product(copies, repeat=2)])
    occupied = np.abs(parts).max(axis=0, initial=0) > 1e-14 * largest
    for change in np.unique(changes[occupied]):
        inside = occupied & (changes == change)
        _, sizes, rows = np.linalg.svd(parts[:, inside], full_matrices=False)
        for row in (sizes[:, None] * rows)[sizes > _NEGLIGIBLE * largest]:
            operator = np.zeros(inside.shape)
            operator[inside] = row
            yield operator


def _terms(molecule: Molecule, fluctuation: Fluctuation) -> Iterator[tuple[Product, tuple[Hashable, Mode], np.ndarray]]:
    """Each product in an interaction, with the source of its noise and its amplitude."""
    _, spin, partner, modes = fluctuation
    assert molecule.motion and spin.site is not None
    for p, q in itertools.product((1, 0, -1), (1, 0, -1) if partner else (0,)):
        # The Clebsch–Gordan coefficient that couples two vectors to rank 2.
        weight = math.sqrt(math.comb(2, 1 + p) * math.comb(2, 1 + q) / math.comb(4, 2 + p + q))
        omega = 2 * math.pi * molecule.field * (p * spin.isotope.gamma + (q * partner.isotope.gamma if partner else 0))
        product: Product = ((spin.site, p),)
        outside = None
        if partner and partner.site is not None:
            product += ((partner.site, q),)
        elif partner:
            outside = partner.key, partner.number, q
            weight *= math.sqrt(partner.isotope.spin * (partner.isotope.spin + 1) / 3)
        for mode, tensor in modes.items():
            yield (
                product,
                (outside, mode),
                weight * math.sqrt(molecule.motion.spectral_density(omega, len(mode))) * tensor,
            )


def _matrix(molecule: Molecule, space: Space, product: Product) -> np.ndarray:
    """Level 0 is the lowest, so with a negative γ it has the smallest m."""
    factors: dict[int, np.ndarray] = {}
    for site, change in product:
        (x, y, z), sign = spin_matrices(molecule.dims[site]), molecule.gamma_sign(molecule.sites[site])
        component = -change * (x + 1j * change * sign * y) / math.sqrt(2) if change else sign * z
        (index,) = space.indices([site])
        factors[index] = factors.get(index, np.eye(len(z))) @ component.real
    return space.embedded(factors)
