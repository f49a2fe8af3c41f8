"""The parser, to which `commands` adds each command."""

from cyclopts import App, Group

import dfa4sil

app = App(
    name="dfa4sil",
    help="Dynamic factor analysis of sparse, irregular longitudinal data.",
    version=dfa4sil.__version__,
    help_format="plaintext",
    group_arguments=Group("Arguments", sort_key=0),
    group_parameters=Group("Options", sort_key=1),
)
