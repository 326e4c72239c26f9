"""Print the package's requirements, each pinned to the lowest version that it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["learn"], *extras["plot"]):
    name, version = requirement.split(">=")
    print(f"{name}=={version}")
