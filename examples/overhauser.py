"""Overhauser cooling past ε∞: a bath that flips two spins together is not bound by the paper's limit."""

import nmr_hbac as hbac

pair = hbac.Molecule.ideal(d=1, m=1, bath=0.01)
# All of 1/T1 is W2, which links the levels 00 and 11 alone.
linked = pair.with_values({"spins.T.T1": 1.0, "couplings.1.W2": 1.0})

saturation = {"round": [{"saturate": "reset", "duration": 0.25}], "rounds": 30}
inversion = {"round": [{"refresh": True}, {"unitary": [[0, 1], [1, 0]], "spins": "reset"}, {"wait": 2.0}], "rounds": 30}
runs = {
    "partner pairing": hbac.simulate(pair, "ppa", rounds=30),
    "saturate the helper": hbac.simulate(linked, saturation),
    "reset it and invert it": hbac.simulate(linked, inversion),
}
for name, run in runs.items():
    print(f"{name}: {run.reached / pair.limit:.3f} times the limit")

hbac.plot(runs).write("overhauser.png")
