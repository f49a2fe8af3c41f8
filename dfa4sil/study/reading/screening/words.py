"""The words in a column's name, however they are joined."""

import re

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+|#")


def words_of(name: str) -> list[str]:
    """'SampleID', 'sample_id' and 'Sample.ID' all give ['sample', 'id']."""
    return [word.lower() for word in _WORD.findall(name)]
