"""From a schedule to pulses that a spectrometer can play: plan, pulses, refine, verify, write."""
