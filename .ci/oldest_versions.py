"""Print the lower bounds of what users install, as constraints for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [requirement for name in ("plot", "files", "dask") for requirement in project["optional-dependencies"][name]]
for requirement in [*project["dependencies"], *extras]:
    print(re.sub(r"(\[.*\])?>=", "==", requirement))
