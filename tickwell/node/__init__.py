"""What every long-running process has: an identity, loops, probes, logs and alerts."""
