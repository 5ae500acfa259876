"""A slow, dense simulator written from the stated conventions alone. It reads plain tables in SI units.

It shares no code with the package: of the package's steps it reads only the fields.
"""

import itertools
from functools import reduce

import numpy as np
from scipy.constants import h, k
from scipy.linalg import expm

# γ/2π in Hz/T, and the spin.
ISOTOPES = {
    "e": (-28024.9514e6, 0.5),
    "1H": (42.57748e6, 0.5),
    "2H": (6.53590e6, 1),
    "13C": (10.70840e6, 0.5),
    "14N": (3.07771e6, 1),
    "15N": (-4.31727e6, 0.5),
    "23Na": (11.26952e6, 1.5),
}


def spin_matrices(spin):
    m = np.arange(spin, -spin - 1, -1)
    up = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
    return np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])


def dagger(matrix):
    return matrix.conj().T


def balanced(operator, populations):
    """The element from level j to level i, scaled so that its rate gains the factor 1 + b = 2 pᵢ/(pᵢ + pⱼ)."""
    populations = np.maximum(populations, 1e-300)
    sums = np.add.outer(populations, populations)
    return operator * np.sqrt(2 * populations[:, None] / sums)


def field_gradient_jumps(spin):
    """I·E·I for five orthonormal traceless tensors E, split by the change in m. At unit rate, T1 is 1 s."""
    vector, (x, y, z) = spin_matrices(spin), np.eye(3)
    tensors = [(np.outer(a, b) + np.outer(b, a)) / np.sqrt(2) for a, b in ((x, y), (x, z), (y, z))]
    tensors += [np.diag([1, -1, 0]) / np.sqrt(2), np.diag([-1, -1, 2]) / np.sqrt(6)]
    m = np.diag(vector[2]).real
    whole = [np.einsum("ab,aij,bjk->ik", tensor, vector, vector) for tensor in tensors]
    parts = [operator * (np.subtract.outer(m, m) == change) for operator in whole for change in range(-2, 3)]
    rates = sum(np.abs(part) ** 2 for part in parts)
    decay = m @ (rates.sum(axis=0) * m - rates @ m) / (m @ m)
    return [part / np.sqrt(decay) for part in parts if np.abs(part).max() > 1e-12]


def solomon_rates(data, coupling):
    """W0 and W2. A `noe` stands for the dipolar W2 = 6 W0 of fast tumbling, or for W0 alone where σ is negative."""
    if "noe" not in coupling:
        return coupling.get("W0", 0), coupling.get("W2", 0)
    seen, saturated = (data["spins"][name] for name in coupling["spins"])
    ratio = ISOTOPES[seen["isotope"]][0] / ISOTOPES[saturated["isotope"]][0]
    sigma = coupling["noe"] * ratio / seen["T1"] / saturated.get("count", 1)
    return (sigma / 5, 6 * sigma / 5) if sigma > 0 else (-sigma, 0)


class Oracle:
    """`hamiltonian` (rad/s) and `jumps` (the root of 1/s) are matrices to add, in the frame of the mean shifts."""

    def __init__(self, data, carriers=None, offsets=None, b1=1.0, hamiltonian=None, jumps=()):
        ranked = sorted(data["spins"].items(), key=lambda s: "target scratch reset spectator".index(s[1]["role"]))
        self.sites = [spin | {"name": name} for name, spin in ranked for _ in range(spin.get("count", 1))]
        self.dims, self.b1 = [round(2 * ISOTOPES[s["isotope"]][1] + 1) for s in self.sites], b1
        self.size, self.jumps = int(np.prod(self.dims)), []
        self.lab = {data["spins"][c["spins"][1]]["isotope"] for c in data["couplings"] if "A" in c}
        self.drift = np.zeros((self.size, self.size), complex)
        for index, site in enumerate(self.sites):
            gamma, spin = ISOTOPES[site["isotope"]]
            x, y, z = site["xyz"] = [self.embed(index, matrix) for matrix in spin_matrices(spin)]
            site["physical"] = x, np.sign(gamma) * y, np.sign(gamma) * z
            site["thermal"], site["cross rate"] = self.boltzmann(site, data), 0
            self.drift += site.get("quadrupole", 0) * (z @ z - spin * (spin + 1) / 3 * np.eye(self.size))
            mean = np.mean([s.get("shift", 0) for s in self.sites if s["isotope"] == site["isotope"]])
            carrier = (carriers or {}).get(site["isotope"], mean)
            frame = -abs(gamma) * data["field"] if site["isotope"] in self.lab else carrier
            self.drift -= (site.get("shift", 0) - frame) * z
        alone = np.diag(self.drift).real.copy()
        for coupling in data["couplings"]:
            j, d, a, b = (coupling.get(key, 0) for key in "JDAB")
            for one, other in itertools.product(
                *([s for s in self.sites if s["name"] == n] for n in coupling["spins"])
            ):
                (sx, sy, sz), (ix, iy, iz) = one["physical"], other["physical"]
                self.drift += (j + 2 * d + a) * sz @ iz + b * sz @ ix
                self.drift += (j - d) * (sx @ ix + sy @ iy) * (one["isotope"] == other["isotope"])
                if {"noe", "W0", "W2"} & set(coupling):
                    self.cross_relax(one, other, *solomon_rates(data, coupling))
        for index, site in enumerate(self.sites):
            self.relax(index, site)
        self.populations, levels = reduce(np.kron, [site["thermal"] for site in self.sites]), np.eye(self.size)
        if self.lab:
            levels = self.named_eigenstates()
            self.populations = self.with_couplings(np.diag(dagger(levels) @ self.drift @ levels).real - alone, data)
        self.jumps = [
            (levels @ balanced(dagger(levels) @ jump @ levels, self.populations) @ dagger(levels), rate)
            for jump, rate in self.jumps
        ]
        if hamiltonian is not None:
            self.drift += np.asarray(hamiltonian) / (2 * np.pi)
        self.jumps += [(np.asarray(jump), 1.0) for jump in jumps]
        self.basis = self.named_eigenstates() if self.lab else np.eye(self.size)
        self.drift -= sum((offsets or {}).get(site["name"], 0) * site["xyz"][2] for site in self.sites)
        one = np.eye(self.size)
        self.relaxation = sum(
            rate * (np.kron(c, c.conj()) - (np.kron(c.conj().T @ c, one) + np.kron(one, c.T @ c.conj())) / 2)
            for c, rate in self.jumps
        )

    @staticmethod
    def boltzmann(site, data):
        if "polarization" in site:
            return np.array([1 + site["polarization"], 1 - site["polarization"]]) / 2
        gamma, spin = ISOTOPES[site["isotope"]]
        m = np.arange(spin, -spin - 1, -1)
        energies = -abs(gamma) * data["field"] * m + site.get("quadrupole", 0) * m**2
        weights = np.exp(-h * (energies - energies.min()) / (k * data["temperature"]))
        return weights / weights.sum()

    def with_couplings(self, energies, data):
        """The populations once the couplings add these energies. A stated polarization stays as it is."""
        energies = energies.reshape(self.dims)
        for index in (index for index, site in enumerate(self.sites) if "polarization" in site):
            energies = energies * 0 + energies.mean(axis=index, keepdims=True)
        weights = self.populations * np.exp(-h * energies.ravel() / (k * data["temperature"]))
        return weights / weights.sum()

    def cross_relax(self, one, other, w0, w2):
        """W0 keeps the sum of the physical m, and W2 changes it by two."""
        first, second = (site["physical"][0] + 1j * site["physical"][1] for site in (one, other))
        for flip, rate in ((first @ dagger(second), w0), (first @ second, w2)):
            self.jumps += [(way, rate) for way in (flip, dagger(flip))]
        one["cross rate"] += w0 + w2
        other["cross rate"] += w0 + w2

    def relax(self, index, site):
        spin, t1, t2 = ISOTOPES[site["isotope"]][1], site["T1"], site.get("T2", site["T1"])
        x, y, z = spin_matrices(spin)
        if site.get("relaxation") == "quadrupolar":
            jumps = [*((part, 1 / t1) for part in field_gradient_jumps(spin)), (z, 2 / t2 - 2 / t1)]
        else:
            flips = (1 / t1 - site["cross rate"]) / 2
            jumps = [(x + 1j * y, flips), (x - 1j * y, flips), (z, 2 / t2 - 1 / t1)]
        self.jumps += [(self.embed(index, jump), rate) for jump, rate in jumps]

    def embed(self, index, matrix):
        return reduce(np.kron, [matrix if i == index else np.eye(size) for i, size in enumerate(self.dims)])

    def named_eigenstates(self):
        """The Zeeman energies that the rotating frames take out keep the manifolds of their Z apart."""
        turning = {site["isotope"] for site in self.sites} - self.lab
        labels = np.array([np.diag(self.total(isotope)[2]).real for isotope in turning]).T
        basis = np.zeros((self.size, self.size), complex)
        for label in np.unique(labels, axis=0):
            inside = np.flatnonzero((labels == label).all(axis=1))
            vectors = np.linalg.eigh(self.drift[np.ix_(inside, inside)])[1]
            names = np.abs(vectors).argmax(axis=0)
            assert len(set(names)) == len(names), "two eigenstates overlap most with one product state"
            vectors = vectors[:, np.argsort(names)]
            basis[np.ix_(inside, inside)] = vectors * np.exp(-1j * np.angle(np.diag(vectors)))
        return basis

    def total(self, isotope):
        return sum(np.array(site["xyz"]) for site in self.sites if site["isotope"] == isotope)

    def liouvillian(self, hamiltonian):
        one = np.eye(self.size)
        return self.relaxation - 2j * np.pi * (np.kron(hamiltonian, one) - np.kron(one, hamiltonian.T))

    def drive(self, isotope, field):
        x, y, _ = self.total(isotope)
        return self.b1 * (field.real * x + field.imag * y)

    def start(self, kind="thermal"):
        return self.basis * (self.populations if kind == "thermal" else 1 / self.size) @ dagger(self.basis)

    def read(self, rho):
        rho, values = dagger(self.basis) @ rho @ self.basis, {}
        for site, size in zip(self.sites, self.dims, strict=True):
            values.setdefault(site["name"], []).append(np.trace(site["xyz"][2] @ rho).real / ((size - 1) / 2))
        return np.array([np.mean(value) for value in values.values()])

    def permuted(self, rho, order):
        p = np.kron(np.eye(len(order))[list(order)], np.eye(self.size // len(order)))
        p = self.basis @ p @ dagger(self.basis)
        return p @ rho @ dagger(p)

    def replaced(self, rho, index, populations):
        units = np.eye(self.dims[index])
        moves = [(p, self.embed(index, np.outer(units[i], old))) for i, p in enumerate(populations) for old in units]
        return sum(p * move @ rho @ move.T for p, move in moves)

    def map(self, step):
        kind = type(step).__name__
        if kind == "Wait":
            return self.by_matrix(expm(self.liouvillian(self.drift) * step.duration))
        if kind == "Pulse":
            count, total = np.lcm.reduce([len(d.waveform) for d in step.shapes.values()]), np.eye(self.size**2)
            for n in range(count):
                fields = {i: d.peak * d.waveform[n * len(d.waveform) // count] for i, d in step.shapes.items()}
                hamiltonian = self.drift + sum(self.drive(*item) for item in fields.items())
                total = expm(self.liouvillian(hamiltonian) * step.duration / count) @ total
            return self.by_matrix(total)
        if kind == "Rotate":
            turn = expm(-1j * step.angle * self.drive(step.isotope, np.exp(1j * step.phase)))
            return lambda rho: turn @ rho @ turn.conj().T
        if kind == "Crush":
            z = np.array(
                [np.diag(self.total(i)[2]) for i in ({"e"} if self.lab else {s["isotope"] for s in self.sites})]
            )
            return lambda rho: rho * (z[:, :, None] == z[:, None, :]).all(axis=0)
        if kind == "Refresh":
            resets = [(i, s["thermal"]) for i, s in enumerate(self.sites) if s["role"] == "reset"]
            return lambda rho: reduce(lambda now, reset: self.replaced(now, *reset), resets, rho)
        if kind == "Sort":
            return self.sorted
        if kind == "Saturate":
            return self.saturated(step.spins, step.duration)
        order = self.order(step)
        return lambda rho: self.permuted(rho, order)

    def saturated(self, names, duration):
        """Mixing that is infinitely fast leaves the evolution projected on the states that it does not change."""
        held = [(i, np.full(size, 1 / size)) for i, size in enumerate(self.dims) if self.sites[i]["name"] in names]
        mix = self.as_matrix(lambda rho: reduce(lambda now, spin: self.replaced(now, *spin), held, rho))
        return self.by_matrix(expm(mix @ self.liouvillian(self.drift) @ mix * duration) @ mix)

    def order(self, gate):
        """The permutation of the register that a perfect gate stands for."""
        kind, register = type(gate).__name__, [site for site in self.sites if site["role"] != "spectator"]
        if kind == "Permute":
            return gate.order
        sizes = self.dims[: len(register)]
        states = list(itertools.product(*map(range, sizes)))
        if kind == "TwoSort":
            count = np.prod([size for size, site in zip(sizes, register, strict=True) if site["role"] == "reset"])
            order = list(range(len(states)))
            for edge in range(count, len(states), count):
                order[edge - 1], order[edge] = edge, edge - 1
            return order
        listed = [i for name in gate.spins for i, site in enumerate(register) if site["name"] == name]
        low, high = (0, *(sizes[i] - 1 for i in listed[1:])), (1, *(0 for _ in listed[1:]))

        def partner(state):
            old = tuple(state[i] for i in listed)
            new = old[::-1] if kind == "Swap" else {low: high, high: low}.get(old, old)
            return tuple(new[listed.index(i)] if i in listed else level for i, level in enumerate(state))

        assert kind == "Compress" or (kind == "Swap" and len(listed) == 2), gate
        return [states.index(partner(state)) for state in states]

    def sorted(self, rho):
        count = int(np.prod([size for size, s in zip(self.dims, self.sites, strict=True) if s["role"] != "spectator"]))
        populations = np.diag(dagger(self.basis) @ rho @ self.basis).real.reshape(count, -1).sum(axis=1)
        return self.permuted(rho, np.argsort(-populations))

    def by_matrix(self, matrix):
        return lambda rho: (matrix @ rho.ravel()).reshape(rho.shape)

    def as_matrix(self, linear_map):
        units = np.eye(self.size**2).reshape(-1, self.size, self.size)
        return np.array([linear_map(unit).ravel() for unit in units]).T

    def steady_state(self, sequence):
        """The polarizations at the very end, after endless rounds. Their fixed point must be unique."""
        maps = {step: self.map(step) for step in {*sequence.round, *sequence.after}}
        one_round = self.as_matrix(lambda rho: reduce(lambda now, step: maps[step](now), sequence.round, rho))
        mixed = np.eye(self.size).ravel() / self.size
        change = np.eye(self.size**2) - one_round
        rho = mixed - np.linalg.solve(change + np.outer(mixed, mixed * self.size), change @ mixed)
        return self.read(reduce(lambda now, step: maps[step](now), sequence.after, rho.reshape(self.size, -1)))

    def run(self, sequence):
        """The polarizations after each round, and in a last row at the very end."""
        maps = {step: self.map(step) for step in set(sequence.steps)}

        def through(steps, rho):
            return reduce(lambda now, step: maps[step](now), steps, rho)

        rho, rows = through(sequence.before, self.start(sequence.start)), []
        for _ in range(sequence.rounds):
            rho = through(sequence.round, rho)
            rows.append(self.read(rho))
        return np.array([*rows, self.read(through(sequence.after, rho))])


def table(result):
    """A Simulation in the rows of `Oracle.run`."""
    return np.vstack([np.array(list(result.rounds.values())).T, list(result.final.values())])


def system(spins, couplings, field=11.74, temperature=298.0):
    """`spins` maps a name to (isotope, role, T1, other keys), and `couplings` maps "A B" to its keys."""
    return {
        "field": field,
        "temperature": temperature,
        "spins": {n: {"isotope": s[0], "role": s[1], "T1": s[2], **(s[3] if s[3:] else {})} for n, s in spins.items()},
        "couplings": [{"spins": pair.split(), **keys} for pair, keys in couplings.items()],
    }
