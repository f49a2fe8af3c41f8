"""The ways in which a table can hold its values."""
