"""Whatever could be called in a release can be called in the same way today."""

import json
from pathlib import Path

import pytest

import dfa4sil
from dfa4sil.cli.commands import app
from support import quiet_fit
from surface import REQUIRED, surface

RELEASES = {
    path.parent.name: json.loads(path.read_text("utf-8"))
    for path in Path(__file__).parent.glob("*/surface.json")
}


# A later release made this change, and what it released is now the promise.
SUPERSEDED = {
    "0.1.0": [
        "dfa4sil.analysis.group_trajectories has changed the default of draws from 100 to None"
    ]
}


def same_default(old, new):
    return old in (new, REQUIRED)


def broken_parameters(old, new):
    takes_any = any(kind == "var_keyword" for kind, _ in new.values())
    for place, (name, (kind, default)) in enumerate(old.items()):
        if kind.startswith("var_"):
            if kind not in [other for other, _ in new.values()]:
                yield f"no longer takes *{name}"
        elif name not in new:
            if not (kind == "keyword_only" and takes_any):
                yield f"has lost {name}"
        elif kind != "keyword_only" and (new[name][0] != kind or list(new).index(name) != place):
            yield f"has moved {name}"
        elif not same_default(default, new[name][1]):
            yield f"has changed the default of {name} from {default!r} to {new[name][1]!r}"
    for name, (kind, default) in new.items():
        if name not in old and default == REQUIRED and not kind.startswith("var_"):
            yield f"now needs {name}"


def broken_entry(old, new):
    if "parameters" in old:
        yield from broken_parameters(old["parameters"], new.get("parameters", {}))
    for base in set(old.get("bases", ())) - set(new.get("bases", ())):
        if not base.startswith("_"):
            yield f"is no longer a {base}"
    for method in set(new.get("abstract", ())) - set(old.get("abstract", ())):
        yield f"now makes a subclass define {method}"
    if "switch" in old:
        if (old["switch"], old["place"]) != (new["switch"], new["place"]):
            yield "is given in another way"
        if not same_default(old["default"], new["default"]):
            yield f"has changed its default from {old['default']!r} to {new['default']!r}"
        if new["choices"] and not (old["choices"] and set(old["choices"]) <= set(new["choices"])):
            yield f"takes only {new['choices']}"


def broken(released, today):
    for name, old in released.items():
        faults = broken_entry(old, today[name]) if name in today else ["is gone"]
        yield from (f"{name} {fault}" for fault in faults)
    for name, new in today.items():
        command = " ".join(name.split()[:2])
        if name not in released and command in released and new.get("default") == REQUIRED:
            yield f"{name} is now needed"


@pytest.mark.parametrize("version", RELEASES)
def test_every_released_name_signature_and_flag_is_kept(version):
    assert list(broken(RELEASES[version], surface())) == SUPERSEDED.get(version, [])


@pytest.mark.parametrize(
    ("name", "before", "after", "complaint"),
    [
        ("dfa4sil.fit", '"warmup"', '"burn_in"', "has lost warmup"),
        ("dfa4sil.fit", "500", "400", "default of draws"),
        ("dfa4sil.fit", "500", "null", "default of draws from 500 to None"),
        ("dfa4sil demo --factors", '"default": 2', '"default": null', "from 2 to None"),
        ("dfa4sil.load", '"path"', '"x": ["positional_or_keyword", 1], "path"', "has moved path"),
        ("dfa4sil.load", "]}", '], "x": ["keyword_only", "<required>"]}', "now needs x"),
        ("dfa4sil.interfaces.Engine", '["step"]', '["step", "begin"]', "define begin"),
        ("dfa4sil fit --transform", '"log1p", ', "", "takes only"),
        ("dfa4sil fit --seed", '"default": null', '"default": "<required>"', "its default"),
    ],
)
def test_a_broken_promise_is_noticed(name, before, after, complaint):
    released = RELEASES["0.1.0"]
    changed = json.loads(json.dumps(released[name]).replace(before, after))
    (found,) = broken(released, released | {name: changed})
    assert complaint in found


@pytest.mark.parametrize(
    ("flag", "value"), [("--fill-subjects", True), ("--no-fill-subjects", False)]
)
def test_a_switch_that_may_be_left_out_takes_no_value(flag, value):
    _, given, _ = app.parse_args(["check", flag, "visits.csv"], exit_on_error=False)
    path, reading = given.arguments.values()
    assert (path.name, reading.fill_subjects) == ("visits.csv", value)


def test_with_no_preset_fit_keeps_its_released_defaults(small_study):
    settings = quiet_fit(small_study, 1, max_sweeps=500).settings
    for name, (_, default) in RELEASES["0.2.0"]["dfa4sil.fit"]["parameters"].items():
        if default not in (None, REQUIRED) and name != "progress":
            resolved = settings[name]
            assert (resolved["name"] if isinstance(resolved, dict) else resolved) == default


def test_the_version_is_the_same_everywhere():
    root, version = Path(__file__).parents[2], dfa4sil.__version__
    assert f'\nversion = "{version}"\n' in (root / "pyproject.toml").read_text("utf-8")
    assert f"\nversion: {version}\n" in (root / "CITATION.cff").read_text("utf-8")
    assert f"\n## {version}\n" in (root / "CHANGELOG.md").read_text("utf-8")
