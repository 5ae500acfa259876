"""The best schedule of waits and gates, found on populations alone."""
