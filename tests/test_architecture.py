import ast
import subprocess
import sys
from pathlib import Path

import dfa4sil
from dfa4sil import interfaces

ROOT = Path(__file__).parents[1]


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from ((path.name, node.module, alias.name) for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path.name, alias.name, None) for alias in node.names)


def test_the_core_never_imports_a_plugin():
    found = list(imports("dfa4sil"))
    assert found
    assert [entry for entry in found if entry[1].startswith("dfa4sil_plugins")] == []


def test_plugins_use_only_public_names():
    public = {"dfa4sil": dfa4sil.__all__, "dfa4sil.interfaces": interfaces.__all__}
    used = [entry for entry in imports("plugins") if entry[1].split(".")[0] == "dfa4sil"]
    assert used
    assert [entry for entry in used if entry[2] not in public.get(entry[1], ())] == []


def test_only_results_reads_what_a_fit_keeps_private(small_fit):
    private = {name for name in dir(small_fit) if name.startswith("_") and "__" not in name}
    found = [
        f"{path.name}: {ast.unparse(node)}"
        for path in (ROOT / "dfa4sil").rglob("*.py")
        if path.parent.name != "results"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr in private
        and ast.unparse(node.value) != "self"
    ]
    assert "_draws" in private
    assert found == [], "use results.contents"


def test_every_public_name_exists():
    assert all(getattr(dfa4sil, name) for name in dir(dfa4sil))


def test_heavy_libraries_load_on_first_use():
    script = (
        "import sys, dfa4sil; dfa4sil.datasets.pbcseq(); dfa4sil.plugins();"
        "print(*{'numba', 'matplotlib', 'arviz', 'arviz_stats'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_no_code_calls_what_newer_xarray_deprecates():
    """The xarray that Python 3.11 can have does not warn of it yet."""
    sources = [path for folder in ("dfa4sil", "plugins") for path in (ROOT / folder).rglob("*.py")]
    assert [path.name for path in sources if ".to_array(" in path.read_text("utf-8")] == []
