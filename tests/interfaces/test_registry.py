import sys

import attrs
import pytest

import dfa4sil
from dfa4sil import Dfa4silError, Dfa4silWarning
from dfa4sil.interfaces import Kernel, Mean, registry
from dfa4sil_plugins.kernels import ConvolutionProcess
from dfa4sil_plugins.means import Constant

FLAT = """
from dfa4sil.interfaces import hookimpl
from dfa4sil_plugins.means import Constant

class Flat(Constant):
    name = "flat"
"""
HOOK = "\n@hookimpl\ndef dfa4sil_plugins():\n    return [Flat]\n"


@pytest.fixture(autouse=True)
def install(tmp_path, monkeypatch):
    """A registry that has not searched yet, and a way to put packages where it will."""
    monkeypatch.setattr(registry, "_entries", [])
    monkeypatch.setattr(registry, "_discovered", False)
    names = []

    def install_package(name, source, target=""):
        info = tmp_path / f"{name}-2.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 2.0\n")
        (info / "entry_points.txt").write_text(f"[dfa4sil]\nmine = {name}{target}\n")
        (tmp_path / f"{name}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        names.append(name)

    yield install_package
    for name in names:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(("source", "target"), [(FLAT, ":Flat"), (FLAT + HOOK, "")])
def test_an_entry_point_names_a_class_or_a_module(install, source, target):
    install("outside", source, target)
    row = dfa4sil.plugins().set_index("name").loc["flat"]
    assert (row["kind"], row["package"], row["version"]) == ("mean", "outside", "2.0")
    assert type(registry.resolve(Mean, "flat")).__name__ == "Flat"


@pytest.mark.parametrize(
    ("source", "target", "cause"),
    [
        ("import no_such_module", "", "no_such_module"),
        ("def broken(:", "", "SyntaxError"),
        (FLAT, "", "no function `dfa4sil_plugins`"),
        (FLAT, ":Absent", "Absent"),
        (FLAT + HOOK.replace("[Flat]", "1 / 0"), "", "ZeroDivisionError"),
        (FLAT + HOOK.replace("[Flat]", "[int]"), "", "not a plugin"),
    ],
)
def test_a_broken_package_is_named_and_the_rest_works(install, source, target, cause):
    install("broken", source, target)
    install("sound", FLAT, ":Flat")
    with pytest.warns(Dfa4silWarning, match=f"package 'broken' failed to load.*{cause}"):
        names = set(dfa4sil.plugins()["name"])
    assert {"flat", "cp"} <= names
    assert registry.resolve(Kernel, "cp") == ConvolutionProcess()


def test_two_packages_with_one_name(install):
    install("first", FLAT, ":Flat")
    install("second", FLAT, ":Flat")
    with pytest.raises(Dfa4silError, match="Two plugins claim the mean name 'flat'") as caught:
        registry.resolve(Mean, "flat")
    assert "package first" in str(caught.value)
    assert "package second" in str(caught.value)
    instance = sys.modules["first"].Flat()
    assert registry.resolve(Mean, instance) is instance
    assert registry.resolve(Mean, "constant") == Constant()


def define(default):
    @dfa4sil.register
    @attrs.frozen
    class Wide(Constant):
        name = "wide"
        prior_sd: float = default

    return Wide


def test_running_a_definition_again_replaces_it():
    define(10.0)
    assert registry.resolve(Mean, "wide").prior_sd == 10
    wide = define(20.0)
    assert registry.resolve(Mean, "wide").prior_sd == 20
    dfa4sil.register(wide(prior_sd=30.0))
    assert registry.resolve(Mean, "wide").prior_sd == 30
    assert list(dfa4sil.plugins()["name"]).count("wide") == 1


def test_a_name_belongs_to_one_plugin_of_a_kind():
    class Impostor(Constant):
        pass

    class Namesake(Constant):
        name = "cp"

    with pytest.raises(Dfa4silError, match=r"'constant' already belongs to .*Constant"):
        dfa4sil.register(Impostor)
    dfa4sil.register(Namesake)
    assert registry.resolve(Kernel, "cp") == ConvolutionProcess()


def test_what_is_not_a_whole_plugin_is_refused():
    class Unfinished(Kernel):
        name = "unfinished"

    class Nameless(Mean):
        def design(self, times, covariates):
            return times[:, None]

    refusals = {Unfinished: "covariance, initial", Nameless: "no name", len: "not a plugin"}
    for plugin, words in refusals.items():
        with pytest.raises(Dfa4silError, match=words):
            dfa4sil.register(plugin)


def test_a_wrong_choice_says_what_there_is():
    with pytest.raises(Dfa4silError, match=r"Did you mean 'lmc'\? Installed: cp, "):
        registry.resolve(Kernel, "lmcc")
    with pytest.raises(Dfa4silError, match="kernel= takes a name or an instance of Kernel"):
        registry.resolve(Kernel, Constant())


def test_ctrl_c_during_discovery_is_followed_by_a_new_search(install, tmp_path):
    install("outside", "raise KeyboardInterrupt", ":Flat")
    with pytest.raises(KeyboardInterrupt):
        dfa4sil.plugins()
    (tmp_path / "outside.py").write_text(FLAT)
    names = dfa4sil.plugins()["name"].tolist()
    assert (names.count("flat"), names.count("cp")) == (1, 1)
