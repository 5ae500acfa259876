"""What went wrong: each likely cause is fitted to the data, and the causes are ranked."""
