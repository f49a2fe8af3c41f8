"""The ragged data: reading tables, checking them and preparing them for a fit."""

from dfa4sil.study.joining import join
from dfa4sil.study.reading.reader import read_study
from dfa4sil.study.reading.visits_to_predict import read_visits
from dfa4sil.study.study import Study

__all__ = ["Study", "join", "read_study", "read_visits"]
