"""`dfa4sil associate`."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from dfa4sil.cli.app import app
from dfa4sil.cli.console import say
from dfa4sil.cli.outcomes import load_both
from dfa4sil.cli.outputs import claim, make_folder
from dfa4sil.cli.values import Switch


@app.command(sort_key=3.5)
def associate(
    fit: Path,
    formula: str,
    /,
    *,
    on: Literal["factors", "biomarkers"] = "factors",
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    level: float = 0.95,
    overwrite: Annotated[Switch, Parameter(alias="--force")] = False,
) -> None:
    """Test covariates against a saved fit's factors or biomarkers.

    Args:
        fit: A file from `dfa4sil fit`.
        formula: In quotes, as 'arm * time + log(crp) + age'.
        on: The responses.
        output: A folder for tests.csv and coefficients.csv.
        level: The probability within each interval.
        overwrite: Replace tables that exist.
    """
    from dfa4sil import analysis
    from dfa4sil.analysis.export import write_tables

    names, result = ("tests", "coefficients"), load_both(fit)[0]
    folder = output and make_folder(output)
    claim([folder and folder / f"{name}.csv" for name in names], overwrite, [fit])
    found = analysis.associate(result, formula, on, level=level)
    # The notes have gone to standard error, as warnings.
    say(str(found).partition("\nNote: ")[0])
    if on == "factors":
        say("\n" + found.tests.to_string(index=False, float_format="{:.3g}".format))
    if folder:
        tables = {name: getattr(found, name) for name in names}
        for frame, path in zip(tables.values(), write_tables(tables, folder), strict=True):
            say(f"Saved {len(frame):>9,} rows: {path}")
