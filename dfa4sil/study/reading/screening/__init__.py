"""Finding what can be read but is probably not meant: bookkeeping, controls, mixed units."""
