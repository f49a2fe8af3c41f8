"""The mathematics that fitting and prediction share. It holds no sampler."""
