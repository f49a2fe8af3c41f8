from itertools import combinations

import attrs
import numpy as np
import pandas as pd
import pytest

from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.analysis import enrich, over_representation, read_edges, read_gmt

MEASURED = list("abcdefghij")
SETS = {"one": [*"abcd", "x"], "two": list("cefg"), "three": list("hi"), "unmeasured": ["y"]}
GMT = "P1\tfirst\tβ-alanine\t1,3-bpg\tNA\nP2\t\t007\tβ-alanine\n"


def test_p_and_fdr_against_enumeration():
    result = over_representation(list("abc"), MEASURED, SETS)
    table, draws = result.table, [set(c) for c in combinations(MEASURED, 3)]
    assert table["pathway"].tolist() == ["one", "two", "three"]
    assert table.loc[0, ["size", "measured", "hits", "expected"]].tolist() == [5, 4, 3, 1.2]
    p = [
        np.mean([len(draw & set(SETS[name])) >= hits for draw in draws])
        for name, hits in zip(table["pathway"], (3, 1, 0), strict=True)
    ]
    np.testing.assert_allclose(table["p"], p)
    np.testing.assert_allclose(table["fdr"], [3 * p[0], 1, 1])
    assert (result.unmatched, result.unmatched_members) == (("j",), ("x", "y"))
    assert len(over_representation(["a"], MEASURED, SETS, min_size=3).table) == 2


def test_impact_is_the_share_of_betweenness():
    # On the path a–b–x–c–d, 3 shortest paths pass through b, 4 through x and 3 through c.
    edges = pd.DataFrame({"pathway": "ONE", "source": list("aBxc"), "target": list("bxcd")})
    for given in (edges, edges.drop(columns="pathway")):
        table = over_representation(list("ab"), MEASURED, SETS, edges=given).table
        np.testing.assert_allclose(table["impact"], [0.3, np.nan, np.nan])
    inward = pd.DataFrame({"from": list("abdc"), "to": list("bxcx")})
    table = over_representation(list("ab"), MEASURED, SETS, edges=inward, directed=True).table
    assert table["impact"][0] == 0.5
    with pytest.raises(Dfa4silError, match="join no members"):
        over_representation(["a"], MEASURED, SETS, edges=edges.assign(pathway="map001"))


def test_names_match_by_alias_and_case_unless_case_tells_them_apart():
    measured, sets = ["Cat", "CAT", "Urea", "Trp"], {"p": ["CAT", "UREA ", "C00078", "cat"]}
    result = over_representation(["Trp"], measured, sets, aliases={"Trp": "C00078"})
    assert result.table.loc[0, ["measured", "biomarkers"]].tolist() == [3, "Trp"]
    assert (result.unmatched, result.unmatched_members) == (("Cat",), ("cat",))
    with pytest.raises(Dfa4silError, match="keys of aliases"):
        over_representation(["Trp"], measured, sets, aliases={"C00078": "Trp"})
    with pytest.raises(Dfa4silError, match="aliases="):
        over_representation(["a"], MEASURED, {"p": ["C00078"]})
    with pytest.warns(Dfa4silWarning, match="9 of 10 biomarkers are in no pathway"):
        over_representation(["a"], MEASURED, {"p": ["a"]})
    with pytest.raises(Dfa4silError, match="background lacks"):
        over_representation(["z"], MEASURED, SETS)


def test_a_factor_is_enriched_in_its_own_pathway(fit, quick_fit, tmp_path):
    names, path = fit.study.biomarkers, tmp_path / "sets.gmt"
    lines = [("first", "", *names[:6]), ("second", "", *names[6:10])]
    path.write_text("\n".join(map("\t".join, lines)), encoding="utf-8")
    result = enrich(fit, 2, path, top=4)
    assert result.table["pathway"][0] == "second"
    assert result.table["p"][0] == pytest.approx(1 / 495)
    assert (result.background, result.unmatched) == (names, names[10:])
    assert "factor 2: 4 of 12" in repr(result)
    positive = quick_fit(fit.study.select(biomarkers=names[6:10]), 1).align_to([[1.0]] * 4)
    with pytest.raises(Dfa4silError, match="clear negative loading"):
        enrich(positive, 1, path, direction="negative")


def test_a_column_of_the_annotation_serves_as_pathways(fit, monkeypatch):
    names = fit.study.biomarkers
    about = pd.DataFrame({"Pathway": ["first"] * 6 + ["second"] * 4 + [None] * 2}, names)
    monkeypatch.setattr(fit, "study", attrs.evolve(fit.study, annotation=about))
    assert enrich(fit, 2, "pathway", top=4).table["p"][0] == pytest.approx(1 / 495)


@pytest.mark.parametrize(
    "content",
    [
        GMT.encode("utf-16"),
        GMT.replace("\n", "\r\n").encode("utf-8-sig"),
        ("# a remark\n\n" + GMT.replace("\n", "\t\t\n\t\t\n") + GMT).encode(),
        GMT.replace("1,3-bpg", ' "1,3-bpg" ').encode(),
    ],
)
def test_gmt_files_as_people_save_them(tmp_path, content):
    (path := tmp_path / "sets.gmt").write_bytes(content)
    found = read_gmt(path).groupby("pathway")["member"].agg(list).to_dict()
    assert found == {"P1": ["β-alanine", "1,3-bpg", "NA"], "P2": ["007", "β-alanine"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no pathway"),
        ("P1,about,a,b", "Line 1 of sets.gmt has no tab"),
        ("P1\t\ta\nP2\tb", "Line 2 of sets.gmt has no members"),
        ("P1\t\ta\nP1\t\tb", "Lines 1 and 2"),
        ('P1\t\t"a\tb', "quotation mark"),
    ],
)
def test_bad_gmt_files_are_refused(tmp_path, text, message):
    (path := tmp_path / "sets.gmt").write_text(text)
    with pytest.raises(Dfa4silError, match=message):
        read_gmt(path)


def test_a_gmt_file_without_descriptions_is_doubted(tmp_path):
    (path := tmp_path / "sets.gmt").write_text("P1\t" + "\t".join(MEASURED))
    with pytest.warns(Dfa4silWarning, match="second cell"):
        over_representation(["a"], MEASURED, path)


def test_edge_files(tmp_path):
    path = tmp_path / "edges.csv"
    path.write_text("My edges\nPathway;From;To;weight\nP1;007;NA;1\nP1;007;NA;2\n")
    assert read_edges(path).values.tolist() == [["P1", "007", "NA"]]
    for text, message in [
        ("", "a row for each edge"),
        ("P1,a,b\nP1,b,c\n", "need a header"),
        ("source,target\na,b\nc,\n", "no target: column 'target', line 3"),
    ]:
        path.write_text(text)
        with pytest.raises(Dfa4silError, match=message):
            read_edges(path)
