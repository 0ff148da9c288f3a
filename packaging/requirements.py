"""Prints what pyproject.toml requires to build, run and test, less its ROS 2 wheels."""

import tomllib
from pathlib import Path

content = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())
project = content["project"]
extras = project["optional-dependencies"]


def expanded(requirements: list[str]) -> list[str]:
    found = []
    for requirement in requirements:
        if requirement.startswith("d3lmpc["):
            for extra in requirement.removeprefix("d3lmpc[").rstrip("]").split(","):
                found += expanded(extras[extra])
        elif not requirement.startswith("ros-"):
            found.append(requirement)
    return found


needed = content["build-system"]["requires"] + project["dependencies"] + extras["dev"]
print(*expanded(needed), sep="\n")
