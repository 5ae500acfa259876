"""Many runs side by side: sweeps, protocols, orientations and published results."""
