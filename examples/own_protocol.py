"""A protocol of one's own: a partial swap, a channel as a leaky reset, and a look inside the rounds."""

import numpy as np
import qutip

import nmr_hbac as hbac

molecule = hbac.Molecule.ideal(d=2, m=1, bath=0.1)
# With probability 0.9 the reset spin is replaced by one at the bath's polarization.
fresh = [np.sqrt(0.9 * p) * qutip.projection(2, i, j) for i, p in enumerate((0.55, 0.45)) for j in (0, 1)]
reset = {"channel": [np.sqrt(0.1) * qutip.qeye(2), *fresh], "spins": ["R1"]}
steps = [reset, {"partial_swap": ["S1", "R1"], "angle": "70 deg"}, {"wait": "2.5 ms"}, reset, {"sort": "spectrum"}]
sequence = hbac.Sequence.from_dict({"start": "mixed", "rounds": 20, "round": steps}, molecule)

result = hbac.simulate(molecule, sequence)
print(result)
hbac.save(sequence, "own_protocol.toml", force=True)

scratch, helper = (hbac.operators(molecule).spins[name] for name in ("S1", "R1"))
coherence = scratch.x * helper.y - scratch.y * helper.x
inside = result.history({"XY − YX of S1 and R1": coherence}, points=40, rounds=[1, 2, 3])
hbac.plot(inside).write("own_protocol.png")
