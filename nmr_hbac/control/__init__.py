"""GRAPE: waveforms and their parameters, objectives, the optimizer, and kernels behind one interface."""
