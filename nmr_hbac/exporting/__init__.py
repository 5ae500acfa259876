"""Packages that a spectrometer loads, checked against the probe and the design."""
