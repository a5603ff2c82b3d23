"""Print pip constraints that pin each of the package's requirements to its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["serialx"], *extras["web"], *extras["mqtt"]]:
    bound = re.match(r"([\w-]+)(?:>=|==)([\w.]+)", requirement)
    if bound is None:
        raise SystemExit(f"{requirement} has no lower bound")
    print(f"{bound[1]}=={bound[2]}")
