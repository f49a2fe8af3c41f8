"""What the mathematics runs on: threads, workers, memory, the compile cache and safe writes."""
