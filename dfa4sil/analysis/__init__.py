"""From a fit to findings: choosing λ and k, groups, subject summaries, enrichment and export."""

from typing import Any

from dfa4sil.analysis.cross_validation import cross_validate
from dfa4sil.analysis.delays import lead_lag
from dfa4sil.analysis.enrichment import Enrichment, enrich, over_representation
from dfa4sil.analysis.export import export_metaboanalyst, export_tables, tidy_tables, write_csv
from dfa4sil.analysis.factors import (
    match_factors,
    top_biomarkers,
    variance_by_view,
    variance_explained,
)
from dfa4sil.analysis.grouping import follow_up_ends, subject_groups
from dfa4sil.analysis.groups import group_trajectories, mean_trajectories
from dfa4sil.analysis.model_comparison import compare_models
from dfa4sil.analysis.outcomes.predictor import Predictor, predictor
from dfa4sil.analysis.outcomes.survival import Survival, survival
from dfa4sil.analysis.outcomes.validation import Validation
from dfa4sil.analysis.redundancy import redundant_biomarkers
from dfa4sil.analysis.replication import Replication, replicate
from dfa4sil.analysis.residuals import worst_cells
from dfa4sil.analysis.subjects import subject_summaries
from dfa4sil.analysis.tests.association import Associations, associate
from dfa4sil.refits.choice import cross_validation_table
from dfa4sil.refits.search import PENALTIES
from dfa4sil.study.reading.pathways import read_edges, read_gmt

__all__ = [
    "PENALTIES",
    "Associations",
    "Enrichment",
    "Predictor",
    "Replication",
    "Survival",
    "Validation",
    "associate",
    "compare_models",
    "cross_validate",
    "cross_validation_table",
    "enrich",
    "export_metaboanalyst",
    "export_tables",
    "follow_up_ends",
    "group_trajectories",
    "lead_lag",
    "match_factors",
    "mean_trajectories",
    "over_representation",
    "predictor",
    "read_edges",
    "read_gmt",
    "redundant_biomarkers",
    "replicate",
    "subject_groups",
    "subject_summaries",
    "survival",
    "tidy_tables",
    "top_biomarkers",
    "variance_by_view",
    "variance_explained",
    "worst_cells",
    "write_csv",
]


def __getattr__(name: str) -> Any:
    if name == "FactorScores":  # it needs scikit-learn, which is an extra
        from dfa4sil.analysis.outcomes.transformer import FactorScores

        return FactorScores
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
