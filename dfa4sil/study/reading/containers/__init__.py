"""From a file or an object in memory to a Table of raw cells."""
