"""What surrounds an algorithm while it runs: the loop of sweeps, stopping, checkpoints, progress and memory."""
