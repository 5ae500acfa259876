"""The kernels that carry states through waveforms and back, behind the one interface of `interface.py`."""
