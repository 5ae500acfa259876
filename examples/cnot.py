"""A CNOT between the carbons of trichloroethylene, robust to ± 5 % of B1, checked by QuTiP and exported for Bruker."""

import qutip

import nmr_hbac as hbac

cnot = hbac.design_pulse("trichloroethylene", qutip.gates.cnot(), "10 ms", "cnot", spins=["C1", "C2"], force=True)
print(cnot, f"\nwith relaxation: {cnot.relaxed_score:.4f}")

drive = hbac.operators("cnot", cnot.sequence).hamiltonian(cnot.pulse)
played = qutip.propagator(drive, cnot.pulse.duration, options={"max_step": 5e-6, "nsteps": 10**6, "method": "vern7"})
wanted = qutip.tensor(qutip.gates.cnot(), qutip.qeye(2))
print(f"by QuTiP's propagator: {abs((wanted.dag() * played).tr() / 8) ** 2:.5f}")

print(hbac.export("cnot", "bruker", force=True))
hbac.plot(cnot).write("cnot.png")
