import sys

import pytest

from dfa4sil import Dfa4silError, read_study


@pytest.mark.parametrize(("library", "file"), [("mudata", "a.h5mu"), ("anndata", "a.h5ad")])
@pytest.mark.parametrize("error", ["TypeError", "AttributeError", "ImportError"])
def test_a_library_that_fails_on_import_is_named(tmp_path, monkeypatch, library, file, error):
    (tmp_path / f"{library}.py").write_text(f"raise {error}('a clash')")
    (tmp_path / file).touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, library, raising=False)
    with pytest.raises(Dfa4silError, match=rf"needs {library}. It is installed.*{error}: a clash"):
        read_study(tmp_path / file)
