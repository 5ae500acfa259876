"""The Lindblad equation of a sequence, and its mean over a sample."""
