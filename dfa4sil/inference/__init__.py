"""What every engine is built from: the sweep, the M-step, chains and checkpoints."""
