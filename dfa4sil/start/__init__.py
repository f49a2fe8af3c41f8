"""The automatic start: factor analysis, the search for a rotation, and pilot runs."""
