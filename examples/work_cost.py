"""What the protocols cost on trichloroethylene, when each reset is a real wait."""

import nmr_hbac as hbac

costs = {}
for protocol in ("two-sort", "three-qubit"):
    for wait in ("3 s", "10 s"):
        run = hbac.simulate("trichloroethylene", protocol, wait=wait, rounds=15)
        costs[f"{protocol}, {wait}"] = run.thermodynamics
        print(f"{protocol}, {wait}: a gain of {run.gain:.2f}, kept up by {run.work[-1]:.3g} J a round")

hbac.plot(costs).write("work_cost.png")
