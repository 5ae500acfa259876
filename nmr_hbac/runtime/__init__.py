"""Where work runs: threads, processes, the cluster, compilation and progress."""
