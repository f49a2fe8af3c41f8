"""The cache of compiled code, tried on a small package of two files, each run a new process."""

import os
import subprocess
import sys

import numpy as np
import pytest

from dfa4sil.runtime import compiling
from dfa4sil.runtime.compiling import compiled
from dfa4sil.runtime.fingerprint import fingerprint

CALLEE = """
from dfa4sil.runtime.compiling import compiled

@compiled
def step(x):
    return x + 1
"""
CALLER = """
from callee import compiled, step

@compiled
def twice(x):
    return step(step(x))

print(twice(0))
"""
# Permissions do not bind root, so the refusal is put where every writable folder is tried.
READ_ONLY = """
import pathlib, tempfile

def refuse(*arguments, **named):
    raise PermissionError(30, "Read-only file system")

pathlib.Path.mkdir = tempfile.TemporaryFile = refuse
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE)
    (tmp_path / "caller.py").write_text(CALLER)

    def run_script(script="import caller"):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", script]
        ended = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
        assert ended.returncode == 0, ended.stderr.decode()
        return ended.stdout.decode().strip(), ended.stderr.decode()

    return run_script


def test_code_is_reused_until_a_callee_in_another_file_changes(run, tmp_path):
    answer, notice = run()
    assert (answer, notice.count("compiling")) == ("2", 1)
    assert run() == ("2", "")
    (tmp_path / "callee.py").write_text(CALLEE.replace("+ 1", "+ 5"))
    assert run()[0] == "10"


def test_a_damaged_cache_is_mended(run, tmp_path):
    run()
    cut, changed = sorted((tmp_path / "cache").rglob("*.nbc"))
    cut.write_bytes(cut.read_bytes()[:100])
    changed.write_bytes(changed.read_bytes().replace(b"ELF", b"FLE").replace(b"twice", b"twine"))
    assert run()[0] == "2"
    assert run(READ_ONLY + "import caller") == ("2", ""), "a read-only cache is still read"


def test_without_a_writable_folder_it_compiles_and_says_so(run, small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.nc")
    answer, notice = run(READ_ONLY + "import caller, dfa4sil; dfa4sil.load('fit.nc').loadings()")
    assert answer == "2"
    assert "No cache folder can be written" in notice
    assert not (tmp_path / "cache").exists()


def test_a_fingerprint_follows_constants_and_ignores_comments():
    def of(source):
        exec(source, names := {"__name__": "loops"})
        return fingerprint(names["f"])

    source = "SIZE = 1\ndef g(): return SIZE\ndef f(): return g()"
    assert of(source) == of(f"# A comment.\n\n{source}")
    assert of(source) != of(source.replace("SIZE = 1", "SIZE = 2"))


EXTENSIONS = {
    "vectorize": "@numba.vectorize\ndef g(x): return x + 1\ndef f(x): return g(x)",
    "guvectorize": "@numba.guvectorize('()->()')\ndef g(x, y): y[0] = x + 1\ndef f(x): g(x, x)",
    "overload": "def g(x): ...\n@overload(g)\ndef h(x): return lambda x: x + 1\ndef f(x): g(x)",
    "method": "@overload_method(numba.types.Array, 'bump')\ndef h(x): return lambda x: x + 1\n"
    "def f(x): return x.bump()",
    "intrinsic": "@intrinsic\ndef g(context, x): return x + 1\ndef f(x): return g(x)",
    "enum": "class Step(enum.IntEnum): UP = 0 + 1\ndef f(x): return x + Step.UP",
    "member": "class Step(enum.Enum): UP = 0; DOWN = 4 + 1\nS = Step.UP\ndef f(x): return x == S",
    "default": "class P(typing.NamedTuple): x: int = 0 + 1\ndef f(x): return P().x",
    "jitclass": "@jitclass([])\nclass C:\n def __init__(self): pass\n def g(self): return 0 + 1\n"
    "def f(x): return C().g()",
}
IMPORTS = """
import enum, typing, numba
from numba.experimental import jitclass
from numba.extending import intrinsic, overload, overload_method
"""


@pytest.mark.parametrize("kind", EXTENSIONS)
def test_a_fingerprint_follows_numbas_extensions(kind):
    from numba.core.typing.templates import builtin_registry as registry

    def of(source):
        sizes = len(registry.globals), len(registry.attributes), len(registry.functions)
        exec(IMPORTS + source, names := {"__name__": "loops"})
        found = fingerprint(names["f"])
        del (
            registry.globals[sizes[0] :],
            registry.attributes[sizes[1] :],
            registry.functions[sizes[2] :],
        )
        return found

    import numba.experimental.jitclass  # noqa: F401  (what it registers must stay)

    source = EXTENSIONS[kind]
    assert of(source) == of(source) != of(source.replace("+ 1", "+ 5"))


BROKEN = {
    "an import": "import sys; sys.modules['dfa4sil.runtime.compile_cache'] = None",
    "a method": "from numba.core import compiler; del compiler.CompileResult._reduce",
}


@pytest.mark.parametrize("what", BROKEN)
def test_a_change_in_numbas_private_api_costs_only_the_cache(run, what):
    answer, notice = run(f"{BROKEN[what]}\nimport caller; print(caller.step(5.0))")
    assert answer.split() == ["2", "6.0"]
    assert notice.count("the compile cache does not work with numba") == 1


def test_a_functions_own_errors_are_not_blamed_on_numba(capsys):
    @compiled
    def refuses(calls):
        calls[0] += 1
        raise ValueError("its own")

    with pytest.raises(ValueError, match="its own"):
        refuses(calls := np.zeros(1))
    with pytest.raises(Exception, match="No implementation of function"):
        refuses(1.0)
    assert calls[0] == 1
    assert "does not work" not in capsys.readouterr().err
    assert not compiling._plainly.is_set()
