"""Over-representation of a factor's top biomarkers in the user's pathways, offline."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from dfa4sil.analysis.checks import check_factor
from dfa4sil.analysis.factors import top_biomarkers
from dfa4sil.errors import Dfa4silError
from dfa4sil.results import Fit
from dfa4sil.results.naming import factor_label
from dfa4sil.runtime.arguments import check_count
from dfa4sil.study.reading.pathways import plain_name, read_edges, read_pathways
from dfa4sil.study.wording import as_names, count, fold, listing, quote, suggest, warn

_COLUMNS = ["pathway", "description", "size", "measured", "hits", "expected", "p", "fdr"]


@attrs.frozen(eq=False, repr=False)
class Enrichment:
    """The result of `enrich` or `over_representation`.

    Attributes:
        table: One row for each pathway that was tested, by rising p. `size` counts its members,
            `measured` the biomarkers among them, and `hits` the selected ones, which are listed
            in `biomarkers`. `impact` is there with edges, and NaN for a pathway that has none.
        selected: The biomarkers that were tested.
        background: Those that they were chosen from.
        unmatched: Biomarkers of the background that are in no pathway.
        unmatched_members: Names in the pathways that are no biomarker's.
        factor: The factor, from `enrich`.
        label: That with any name and instability, as in "4 (unstable)".
    """

    table: pd.DataFrame
    selected: tuple[str, ...]
    background: tuple[str, ...]
    unmatched: tuple[str, ...]
    unmatched_members: tuple[str, ...]
    factor: int | None = None
    label: str = ""

    def __repr__(self) -> str:
        whose = "" if self.factor is None else f" for factor {self.label or self.factor}"
        shown = self.table.drop(columns=["description", "biomarkers"]).head(10)
        lines = [
            f"Enrichment{whose}: {len(self.selected)} of {len(self.background)} biomarkers, "
            f"in {count(len(self.table), 'pathway')}",
            shown.to_string(index=False, float_format="{:.3g}".format),
        ]
        if self.unmatched:
            lines.append(f"In no pathway: {listing(self.unmatched)}")
        return "\n".join(lines)


def factor_selection(fit: Fit, factor: int, top: int | None, direction: str) -> list[str]:
    """A factor's top biomarkers, of which there must be some."""
    names = top_biomarkers(fit, check_factor(fit, factor), top, direction=direction)["biomarker"]
    if names.empty:
        kind = "" if direction == "both" else f" {direction}"
        raise Dfa4silError(
            f"No biomarker has a clear{kind} loading on factor {factor}, so there is nothing to "
            "test. See top_biomarkers(fit) for another factor or direction."
        )
    return names.tolist()


def enrich(
    fit: Fit,
    factor: int,
    pathways: Any,
    *,
    top: int | None = 10,
    direction: str = "both",
    edges: Any = None,
    directed: bool = False,
    aliases: Mapping[str, Any] | None = None,
    min_size: int = 1,
) -> Enrichment:
    """Test a factor's top biomarkers against pathways, with all measured ones as background.

    `factor`, `top` and `direction` are as for `top_biomarkers`, and the other arguments as for
    `over_representation`. `pathways` may also name a column of the study's `annotation`.
    """
    about = fit.study.annotation
    if isinstance(pathways, str) and not Path(pathways).expanduser().is_file():
        pathways = next((about[name] for name in about if fold(name) == fold(pathways)), pathways)
    result = over_representation(
        factor_selection(fit, factor, top, direction),
        fit.study.biomarkers,
        pathways,
        edges=edges,
        directed=directed,
        aliases=aliases,
        min_size=min_size,
    )
    return attrs.evolve(result, factor=int(factor), label=factor_label(fit, int(factor)))


def over_representation(
    selected: Iterable[str],
    background: Iterable[str],
    pathways: Any,
    *,
    edges: Any = None,
    directed: bool = False,
    aliases: Mapping[str, Any] | None = None,
    min_size: int = 1,
) -> Enrichment:
    """The hypergeometric test of any list of biomarkers.

    With n selected from N, and a pathway that holds K of the N and h of the n,
    p = Σ_{j ≥ h} C(K, j)·C(N − K, n − j) / C(N, n). `fdr` is Benjamini and Hochberg's adjustment
    over all tested pathways, with or without hits. `impact` is the hits' share of the summed
    betweenness centrality of the pathway's whole graph, unmeasured nodes included.

    Args:
        selected: Names from the background.
        background: The measured biomarkers. Names are matched whatever their letter case, unless
            case alone tells two of them apart.
        pathways: The path of a GMT file, the table from `read_gmt`, {pathway: members}, or a
            Series with each biomarker's pathways, of which `;` or `|` separates several.
        edges: Anything that `read_edges` takes.
        directed: Whether paths may only run from source to target.
        aliases: {biomarker: its name or names in the pathways}, such as KEGG identifiers.
        min_size: The fewest measured biomarkers in a pathway that is tested.
    """
    from scipy.stats import false_discovery_control, hypergeom  # slow to import

    chosen, measured = (list(dict.fromkeys(as_names(x))) for x in (selected, background))
    if not chosen:
        raise Dfa4silError("No biomarker is selected. Name at least one.")
    if strays := sorted(set(chosen) - set(measured)):
        raise Dfa4silError(f"The background lacks the selected {listing(strays)}. Add them to it.")
    check_count("min_size", min_size, 1)
    members, names = read_pathways(pathways), _Names.of(measured, aliases)
    matches = {name: names.find(name) for name in members["member"].unique()}
    matched: set[str] = set().union(*matches.values())
    if not matched:
        raise Dfa4silError(
            f"No biomarker is in any pathway. The biomarkers are {listing(measured, 3)}, and the "
            f"pathways hold {listing(matches, 3)}. Translate them with aliases={{biomarker: name}}."
        )
    unmatched = [name for name in measured if name not in matched]
    _doubt_matches(members, names, unmatched, len(measured), len(chosen))

    sets, about = defaultdict(list), {}
    for pathway, description, member in members.itertuples(index=False):
        sets[pathway].append(member)
        about[pathway] = description
    rows = []
    for pathway, held in sets.items():
        inside: set[str] = set().union(*(matches[name] for name in held))
        if len(inside) >= min_size:
            hits = [name for name in chosen if name in inside]
            rows.append((pathway, about[pathway], len(held), len(inside), len(hits), hits))
    if not rows:
        raise Dfa4silError(f"No pathway has {min_size} measured biomarkers. Lower min_size.")
    table = pd.DataFrame(rows, columns=[*_COLUMNS[:5], "biomarkers"])
    tail = hypergeom.sf(table["hits"] - 1, len(measured), table["measured"], len(chosen))
    table.insert(5, "expected", table["measured"] * len(chosen) / len(measured))
    table.insert(6, "p", np.minimum(tail, 1.0))
    table.insert(7, "fdr", false_discovery_control(table["p"]))
    if edges is not None:
        tested = {pathway: sets[pathway] for pathway in table["pathway"]}
        table.insert(8, "impact", _impacts(read_edges(edges), tested, names, set(chosen), directed))
    table["biomarkers"] = table["biomarkers"].map("; ".join)
    return Enrichment(
        table.sort_values("p", kind="stable", ignore_index=True),
        *(tuple(chosen), tuple(measured), tuple(unmatched)),
        tuple(name for name, found in matches.items() if not found),
    )


@attrs.frozen
class _Names:
    """Which biomarkers each name in a pathway stands for."""

    exact: dict[str, set[str]]
    loose: dict[str, set[str]]

    @classmethod
    def of(cls, biomarkers: list[str], aliases: Any) -> "_Names":
        exact, spellings = defaultdict(set), defaultdict(list)
        for name in biomarkers:
            exact[plain_name(name)].add(name)
        if not isinstance(aliases, Mapping | pd.Series | None):
            raise Dfa4silError("aliases takes a dictionary, {biomarker: its name in the pathways}.")
        known, given = set(biomarkers), [] if aliases is None else list(aliases.items())
        for name, others in given:
            several = isinstance(others, Iterable) and not isinstance(others, str)
            for other in others if several else [others]:
                if name in known and not pd.isna(other):
                    exact[plain_name(other)].add(name)
        if given and not any(name in known for name, _ in given):
            first = str(given[0][0])
            raise Dfa4silError(
                f"The keys of aliases must be biomarkers, and {quote(first)} is none."
                f"{suggest(first, biomarkers)}"
            )
        for name in exact:
            spellings[fold(name)].append(name)
        loose = {
            key: exact[found[0]]
            for key, found in spellings.items()
            if all(exact[name] == exact[found[0]] for name in found)
        }
        return cls(dict(exact), loose)

    def find(self, name: str) -> set[str]:
        return self.exact.get(name) or self.loose.get(fold(name), set())

    def node(self, name: str) -> str:
        """One spelling for each node of a graph."""
        key = fold(name)
        return name if name in self.exact and key not in self.loose else key


def _doubt_matches(
    members: pd.DataFrame, names: _Names, unmatched: list[str], n: int, selected: int
) -> None:
    pairs = members[["pathway", "description"]].drop_duplicates().itertuples(index=False)
    if odd := [about for name, about in pairs if fold(about) != fold(name) and names.find(about)]:
        warn(
            f"The second cell of a GMT line is a description and no member, but here it names the "
            f"biomarker {listing(odd, 3)}. If the file has no descriptions, add an empty column."
        )
    if 2 * len(unmatched) > n:
        warn(
            f"{len(unmatched)} of {n} biomarkers are in no pathway: {listing(unmatched, 5)}. They "
            "stay in the background. If the pathways spell them otherwise, give aliases=."
        )
    if selected == n:
        warn("Every biomarker is selected, so every p is 1. Select fewer, with top=.")


def _impacts(
    edges: pd.DataFrame, sets: dict[str, list[str]], names: _Names, chosen: set[str], directed: bool
) -> list[float]:
    import networkx as nx  # slow to import

    kind = nx.DiGraph if directed else nx.Graph
    graphs: dict[str | None, Any] = defaultdict(kind)
    owners = edges["pathway"].map(fold) if "pathway" in edges else [None] * len(edges)
    for owner, source, target in zip(owners, edges["source"], edges["target"], strict=True):
        graphs[owner].add_edge(names.node(source), names.node(target))
    impacts, strangers = [], set()
    for pathway, members in sets.items():
        nodes = {names.node(member) for member in members}
        if None in graphs:
            graph = graphs[None].subgraph(nodes).copy()
        else:
            graph = graphs.get(fold(pathway), kind())
        if not graph.number_of_edges():
            impacts.append(np.nan)
        elif nodes.isdisjoint(graph):
            impacts.append(np.nan)
            strangers.add(pathway)
        elif hits := {names.node(member) for member in members if names.find(member) & chosen}:
            centrality = nx.betweenness_centrality(graph, normalized=False)
            held = sum(value for node, value in centrality.items() if node in hits)
            impacts.append(held / (sum(centrality.values()) or 1.0))
        else:
            impacts.append(0.0)
    if np.isnan(impacts).all():
        raise Dfa4silError(
            f"The edges join no members of any tested pathway. The first is "
            f"{listing(edges.iloc[0])}, and the pathways are {listing(sets, 3)}. Name pathways "
            "and nodes as the GMT file does."
        )
    if strangers:
        warn(f"The edges of {listing(sorted(strangers))} name no member, so give no impact.")
    return impacts
