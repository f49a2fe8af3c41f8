"""The steps that take exact moments of the factors, and draw nothing."""
