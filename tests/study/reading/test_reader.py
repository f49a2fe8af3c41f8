import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest

from dfa4sil import Dfa4silError, Dfa4silWarning, Study, read_study
from dfa4sil.study import read_visits
from dfa4sil.study.reading.containers.decoding import read_text

pytestmark = pytest.mark.filterwarnings("ignore::dfa4sil.Dfa4silWarning")
nan = np.nan
CLEAN = "subject,time,crp,µ\n007,0,14.5,1718\n007,1.5,,250400\n7,0,-0.25,3\nNA,2,1234.5,\n"
STUDY = Study(
    subjects=["007", "7", "NA"],
    biomarkers=["crp", "µ"],
    offsets=[0, 2, 3, 4],
    times=[0, 1.5, 0, 2],
    values=[[14.5, 1718], [nan, 250400], [-0.25, 3], [1234.5, nan]],
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


def read(content, **options):
    return read_study(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def column(*cells, **options):
    rows = "".join(f"a\t{time}\t{cell}\n" for time, cell in enumerate(cells))
    return read("subject\ttime\tx\n" + rows, **options).values[:, 0].tolist()


def dates(*cells, **options):
    rows = "".join(f"a;{cell};{i}\n" for i, cell in enumerate(cells))
    return read("subject;time;x\n" + rows, **options)


FORMS = {
    **{
        codec: CLEAN.encode(codec)
        for codec in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "dotted thousands": GERMAN.replace("1718", "1.718").replace("1234", "1.234"),
    "spaced thousands": GERMAN.replace("250400", "250\u202f400").replace("1234", "1'234"),
    "quoted thousands": CLEAN.replace("1718", '"1,718"').replace("1234.5", '"1,234.5"'),
    "title": 'Lab "export, by subject\n"open quote\n\nsep=,\n' + CLEAN,
    "blank rows and columns": "".join(f",{line},,\n,,,,,,\n\n" for line in LINES),
    "spaces and case": CLEAN.replace("subject,time", "SUBJECT,\xa0Time").replace(",", " , "),
    "row names": "".join(f'"{i or ""}",{line}\n' for i, line in enumerate(LINES)),
    "short header": "".join(f"{i},{line}\n" if i else line + "\n" for i, line in enumerate(LINES)),
    "write.table": '"subject" "time" "crp" "µ"\n"1" "007" 0 14.5 1718\n"2" "007" 1.5 NA 250400\n'
    '"3" "7" 0 -0.25 3\n"4" "NA" 2 1234.5 NA\n',
    "shuffled": "\n".join([LINES[0], *LINES[:0:-1]]),
    "header repeated": "\n".join([*LINES[:3], LINES[0], *LINES[3:]]),
    "units and footer": "\n".join([LINES[0], ",days,mg/L,1/µL", *LINES[1:], "Exported today"]),
    "totals": CLEAN + "Total,3.5,1248.75,252121\nMean,1,2,3\n",
    "full width": CLEAN.replace("14.5", "１４．５"),
    "signs": CLEAN.replace("-0.25", "−2.5E-01").replace("14.5", "+14.5"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_study(form):
    assert read(FORMS[form]) == STUDY


def test_a_clean_file_gives_no_warning_and_drops_give_one():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read(CLEAN).notes == ()
        study = read("subject,time,x,sex,k,e\na,0,1,f,5,\nb,1,2,m,5,\nb,,3,m,5,\nc,NA,,m,,\n")
    assert study.biomarkers == ("x",)
    assert [(w.category, w.filename) for w in caught] == [(Dfa4silWarning, __file__)]
    for words in ("1 undated row", "1 empty row", "1 subject", "'sex'", "'k'", "'e'"):
        assert words in str(caught[0].message)
        assert words in study.describe()


def test_named_biomarkers_and_a_lone_subject_keep_constant_columns():
    text = "subject,time,x,k\na,0,1,5\nb,1,2,5\n"
    assert read(text, biomarkers=["k", "x"]).values.tolist() == [[5, 1], [5, 2]]
    assert read("subject,time,x,k\na,0,1,5\n").biomarkers == ("x", "k")


@pytest.mark.parametrize(
    ("codec", "text"),
    [
        ("cp1252", "Größe;µg/l;Zürich\n"),
        ("cp1252", "ééé\n"),
        ("cp1252", "Søren;García;José;10³/µL\n"),
        ("cp1250", "subject,time,Stężenie żółci\n"),
        ("cp1250", "subject,time,białko\n"),
        ("cp1250", "subject,time,hořčík\n"),
        ("cp1254", "subject,time,ağırlık\n"),
        ("cp1253", "subject,time,Ηλικία\n"),
        ("cp1251", "subject,time,белок\n"),
        ("koi8_r", "subject,time,гемоглобин\n"),
        ("cp932", "subject,time,白血球数\n"),
        ("cp949", "환자,혈색소,백혈구\n"),
        ("cp1251", "пациент;гемоглобин;общий белок;креатинин сыворотки\n"),
        ("gbk", "患者,血红蛋白,白细胞计数,总胆红素,血小板计数,淋巴细胞\n"),
    ],
)
def test_a_guessed_code_page_is_said(tmp_path, codec, text):
    path = tmp_path / "sets.gmt"
    path.write_bytes(text.replace("\n", "\r\n").encode(codec))
    with pytest.warns(Dfa4silWarning, match="encoding="):
        assert read_text(path) == text
    assert read_text(path, codec) == text


def test_a_named_column_settles_the_code_page():
    study = read("subject,time,moč\na,0,1\n".encode("cp1250"), biomarkers="moč")
    assert study.biomarkers == ("moč",)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (CLEAN, {"time": "tme"}, "no column 'tme'.*Did you mean 'time'"),
        (CLEAN, {"covariates": ["age"]}, "no column 'age'.*covariates="),
        (CLEAN, {"covariates": ["crp", "time"]}, "one role"),
        (CLEAN, {"covariates": "µ"}, "'µ' varies within subject '007'.*lines 2, 3"),
        (CLEAN, {"repeats": "max"}, "Choose from 'mean'"),
        (CLEAN, {"encoding": "klingon"}, "not known"),
        (CLEAN, {"sheet": "a"}, "no sheets"),
        (CLEAN.replace("14.5", "l4.5"), {}, "'l4.5' in column 'crp', line 2"),
        (CLEAN.replace("14.5", "1_4"), {}, "'1_4'.*not a number"),
        (CLEAN.replace("14.5", "ND"), {}, r"missing=\['ND'\]"),
        (CLEAN.replace("14.5", "-Inf"), {}, "line 2.*infinite"),
        (CLEAN.replace("14.5", "1e999"), {}, "line 2.*infinite"),
        (CLEAN.replace("14.5", "<0.5"), {}, "line 2.*detection_limit="),
        (CLEAN.replace("14.5", '"14,5"'), {}, "'14,5'.*decimal mark"),
        (CLEAN.replace("14.5", "14,5"), {}, "Line 2.*5 cells"),
        (CLEAN.replace("1234.5", "1234,5"), {}, "Line 5.*5 cells"),
        (CLEAN.replace("14.5,", ""), {}, "Line 2.*3 cells.*ragged=True"),
        (CLEAN.replace("14.5", '"14.5'), {}, "Line 2.*quotation"),
        (CLEAN.replace("14.5", '"14.5').replace("-0.25", '-0.25"'), {}, "Line 2.*quotation"),
        (CLEAN.replace("1.5", "0"), {}, "'007' appears twice at time 0, at lines 2, 3.*repeats="),
        (CLEAN.replace("1.5", "week 1"), {}, "'week 1' in column 'time'"),
        (CLEAN.replace("\nNA", "\n"), {}, "no subject at line 5.*fill_subjects"),
        (CLEAN.replace("µ", "crp"), {}, "both called 'crp'"),
        (CLEAN.replace("crp", ""), {}, "Column 3.*no name"),
        ("subject,time,x\na,0,4 mg/L\na,1,5 mg/L\n", {}, "'4 mg/L'"),
        ("subject,time,x,y\na,0,1,<1\na,1,2,<1\n", {}, "detection limit"),
        ("subject;time;x\na;0;1.234\na;1;2\n", {}, "decimal='.' or decimal=','"),
        ("subject\ttime\tx\na\t0\t1.500\na\t1\t300\n", {}, "decimals or thousands"),
        ('subject,time,x\na,0,"1,234"\na,1,2\n', {}, "decimals or thousands"),
        ('subject,time,x\na,0,"1,234"\na,1,0.125\n', {}, "far above"),
        ("subject,time,x,age\na,0,1,50\nb,0,2,6o\n", {"covariates": "age"}, "'6o'.*categorical="),
        ("subject,time,x\n", {}, "No row"),
        ("", {}, "empty"),
        (b"\xd0\xcf\x11\xe0", {}, "xls"),
        ("subject,time,αβγδ\na,0,".encode() + b"\xff\n", {}, "Line 2.*not valid utf-8"),
    ],
)
def test_refusals_name_the_place_and_the_mend(content, options, words):
    with pytest.raises(Dfa4silError, match=words):
        read(content, **options)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("a,43861,1\na,43870,2", "spreadsheet's dates"),
        ('a,0,"1,234"\na,1,80.5', "'1,234'.*reads as 1234"),
        ("p1,0,1\nP1,1,2", "almost alike: 'P1', 'p1'"),
        ("1,0,1\n1.0,1,2", "almost alike"),
        ("\n".join(f"{i},{t},{i}" for i in range(5) for t in (0, 1)), "never change"),
    ],
)
def test_what_looks_wrong_is_said(rows, words):
    with pytest.warns(Dfa4silWarning, match=words):
        read("subject,time,x\n" + rows)


def test_an_absent_file(tmp_path):
    with pytest.raises(Dfa4silError, match="There is no file"):
        read_study(tmp_path / "absent.csv")


def test_options_settle_what_was_refused():
    assert read(CLEAN.replace("1234.5,", "1234.5"), ragged=True) == STUDY
    assert read(CLEAN.replace("007,1.5", ",1.5"), fill_subjects=True) == STUDY
    assert read(CLEAN.replace("14.5", "x"), ignore="CRP").biomarkers == ("µ",)
    assert column("1,234", "2", decimal=",") == [1.234, 2]
    assert column("1,234", "2", decimal=".") == [1234, 2]


def test_exported_merged_cells_are_filled():
    study = read("subject,time,x\na,0,1\n,1,2\nb,0,3\n,4,4\n,5,5\n")
    assert study.offsets.tolist() == [0, 2, 5]


def test_missing_values():
    spellings = ["", "NA", "n/a", "NaN", "NULL", ".", "-", "#N/A", "None", "ND", "-999.0"]
    np.testing.assert_equal(column(1, *spellings, missing=["nd", -999]), [1] + [nan] * 11)
    with pytest.warns(Dfa4silWarning, match=r"missing=\[-999\]"):
        column(1, 2, -999)


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("half", [0.25, 9]),
        ("sqrt2", [0.5 / 2**0.5, 9]),
        ("limit", [0.5, 9]),
        ("missing", [nan, nan]),
    ],
)
def test_detection_limits(rule, expected):
    np.testing.assert_equal(column("< 0,5", ">9", "1", detection_limit=rule), [*expected, 1])


@pytest.mark.parametrize(("rule", "x"), [("mean", 3), ("median", 2), ("first", 6), ("last", 2)])
def test_repeated_visits(rule, x):
    study = read("subject,time,x,y\na,0,6,\na,0,1,4\na,0,2,\n", repeats=rule)
    assert study.values.tolist() == [[x, 4]]


def test_covariates_get_their_types():
    names = ["n", "code", "arm", "ok", "born", "site"]
    text = "a,0,1,50,01,None,TRUE,1970-01-02,1\na,1,2,,,,,,\nb,0,3,NA,02,drug,FALSE,,2\n"
    study = read(f"subject,time,x,{','.join(names)}\n{text}", covariates=names, categorical="site")
    assert study.covariates.loc["a"].tolist() == [
        50,
        "01",
        "None",
        True,
        pd.Timestamp(1970, 1, 2),
        "1",
    ]
    assert study.covariates.loc["b"].isna().tolist() == [True, False, False, False, True, False]


def test_a_dataframe_comes_back_as_it_went_in():
    frame = pd.DataFrame(
        {
            "id": [2, 10, 10],
            "day": [0.5, 0, 1],
            "arm": pd.Categorical(["b", "a", "a"], ["b", "a"]),
            "x": [1, nan, 3],
        }
    )
    for given in (frame[::-1], frame.set_index(["id", "day"]), frame.astype({"id": float})):
        study = read_study(given, subject="id", time="day", covariates=["arm"])
        assert study.subjects == ("2", "10")
        pd.testing.assert_frame_equal(study.to_dataframe(), frame, check_categorical=False)
    nullable = frame.convert_dtypes().assign(day=pd.to_timedelta([12, 0, 24], unit="h"))
    assert read_study(nullable, "id", "day", "arm") == study
    for bad, words in ((np.inf, "infinite"), ("oops", "not a number"), (True, "not a number")):
        with pytest.raises(Dfa4silError, match=f"column 'x', row 1 of the DataFrame.*{words}"):
            read_study(frame.assign(x=[1, bad, 3]), "id", "day")


@pytest.mark.parametrize(
    ("first", "second", "days"),
    [
        ("2020-01-31", "2020/02/02 12:00", 2.5),
        ("2020-01-31T23:00:00+01:00", "2020-02-01T04:00:00Z", 0.25),
        ("31/01/2020", "02/03/2020", 31),
        ("1/31/20 12:00 AM", "2/3/20 12:00 PM", 3.5),
        ("31.01.2020 06:00:00", "01.02.2020 00:00:00", 0.75),
        ("31-Jan-20", "February 2nd, 2020", 2),
        ("31JAN2020:00:00:00", "Sun, 2 Feb 2020", 2),
        ("20200131", "20200202", 2),
        ("2020年1月31日", "2020年2月2日", 2),
    ],
)
def test_dates_count_from_the_first_visit(first, second, days):
    study = dates(second, first)
    assert study.times.tolist() == [0, days]
    assert study.origins.astype("datetime64[D]").astype(str).tolist() == ["2020-01-31"]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["01/02/2024", "03/02/2024"], "01 February 2024.*02 January 2024.*date_order="),
        (["01.02.2024", "03.02.2024"], "date_order="),
        (["31/01/20", "15/02/20"], "date_order='ymd'"),
        (["13/02/2024", "14/02/2024", "02/15/2024"], "'02/15/2024'.*line 4"),
        (["2024-01-01", "2024-02-30"], "'2024-02-30'.*not a date"),
        (["2024-01-01", "2024-01-02", "5"], "'5'.*not a date"),
        (["2024-01-01 10:00Z", "2024-01-02 10:00"], "time zone"),
    ],
)
def test_doubtful_dates_are_refused(cells, words):
    with pytest.raises(Dfa4silError, match=words):
        dates(*cells)


def test_date_order_and_origins():
    assert dates("01/02/2024", "03/02/2024", date_order="dmy").times[1] == 2
    assert dates("01/02/2024", "03/02/2024", date_order="mdy").times[1] == 60
    text = "subject,time,start,x\na,02/02/2024,31/01/2024,1\na,03/02/2024,,2\n"
    assert read(text, origin="start").times.tolist() == [2, 3]
    assert read("subject,time,t0,x\na,52,50,1\n", origin="t0").times.tolist() == [2]
    with pytest.raises(Dfa4silError, match="missing for 1 subject: 'b'"):
        read(text + "b,03/02/2024,,2\n", origin="start")
    with pytest.raises(Dfa4silError, match="both as dates"):
        read("subject,time,t0,x\na,5,2020-01-01,1\n", origin="t0")


def test_visits_keep_their_order_and_repeats():
    at = io.StringIO("note;Time;subject\nx;2,5;NA\ny;1;007\nz;1;007\n;0;new\n")
    subjects, times = read_visits(at, STUDY)
    assert (subjects, times.tolist()) == (["NA", "007", "007", "new"], [2.5, 1, 1, 0])
    with pytest.raises(Dfa4silError, match="no time at row 1"):
        read_visits(pd.DataFrame({"subject": ["7", "7"], "time": [1, nan]}), STUDY)


def test_a_number_stands_for_a_padded_identifier_only_if_there_is_one():
    at = pd.DataFrame({"subject": [7], "time": [1]})
    assert read_visits(at, STUDY.select(["007", "NA"]))[0] == ["007"]
    with pytest.raises(Dfa4silError, match="'007', '7'"):
        read_visits(at, STUDY)


def test_visit_dates_count_from_the_origins():
    study = read("subject,time,t0,x\na,2024-02-02,2024-01-31,1\n", origin="t0")
    at = pd.DataFrame({"subject": ["b", "a"], "time": pd.to_datetime(["2024-03-01", "2024-02-10"])})
    assert read_visits(at.assign(t0=["2024-02-28", None]), study)[1].tolist() == [2, 10]
    with pytest.raises(Dfa4silError, match="no origin date for subject 'b'"):
        read_visits(at, study)
    with pytest.raises(Dfa4silError, match="were numbers"):
        read_visits(at, STUDY)
