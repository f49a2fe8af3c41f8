"""From a user's table to a Study: containers, then cells, then layouts."""
