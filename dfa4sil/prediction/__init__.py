"""Conditioning on a subject's visits, at one draw of the parameters; and group means."""
