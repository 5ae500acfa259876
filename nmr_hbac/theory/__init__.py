"""Closed forms, the partner pairing algorithm (PPA) and bounds, in NumPy alone.

A register is a target qubit, a scratch of dimension `d`, and `m` reset qubits at the polarization `bath`, which is
ε_b = tanh x with x = hν/2kT. Gates are perfect and resets instant. The arguments of a closed form broadcast.

>>> hbac.theory.limit([[2], [4]], 1, [1e-5, 1e-3, 0.1]).shape
(2, 3)
"""

from nmr_hbac.runtime.importing import lazy_exports

__all__, __getattr__, __dir__ = lazy_exports(__name__, __file__)
