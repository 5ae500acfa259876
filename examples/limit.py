"""The paper's limit: partner pairing on registers of growing scratch, by the Lindblad equation and in closed form."""

import nmr_hbac as hbac

bath, runs = 0.05, {}
for d in (1, 2, 3, 4, 6):
    register = hbac.Molecule.ideal(d=d, m=1, bath=bath)
    runs[f"d = {d}"] = run = hbac.simulate(register, "ppa", start="mixed", rounds=200)
    print(f"d = {d}: {run.reached:.6f}, against a limit of {hbac.theory.limit(d, 1, bath):.6f}")

hbac.plot(runs).write("limit.png")
