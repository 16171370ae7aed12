"""Many trials at once: Monte Carlo sweeps and the bootstrap."""
