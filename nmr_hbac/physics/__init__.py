"""From a molecule to one `SpinSystem`: its Hamiltonian, relaxation, frames, levels and transitions."""
