"""Print each dependency of pyproject.toml, pinned to the lowest version that it allows."""

import re
import tomllib
from pathlib import Path

for requirement in tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]:
    if not (floor := re.match(r"([\w-]+)>=([\w.]+)", requirement)):
        raise SystemExit(f"pyproject.toml: {requirement} states no lowest version")
    print(f"{floor[1]}=={floor[2]}")
