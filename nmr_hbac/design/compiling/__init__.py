"""Gates of a liquid as circuits of one-spin inversions, and these as pulses that GRAPE has only to polish."""
