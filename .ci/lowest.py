"""Prints pip's constraints for the lowest versions that setup.cfg allows, extras included.

With --check, it lists the versions that are installed instead, and fails if one is not the lowest.
"""

import argparse
import re
import sys
from configparser import ConfigParser
from importlib import metadata
from pathlib import Path

SETUP = Path(__file__).parents[1] / "setup.cfg"
# These extras hold tools for contributors, which the run on the oldest versions does not install.
TOOL_EXTRAS = "docs", "lint"
# A name, perhaps a lower bound, and perhaps a marker. Any other form is refused, not passed over.
REQUIREMENT = re.compile(r"(?P<name>[\w.-]+)\s*(?:[>~=]=\s*(?P<version>[\w.]+))?\s*(?:;.*)?")
# The lowest Matplotlib calls names that later versions of pyparsing warn of, which fails a test.
COMPANIONS = ["pyparsing<3.3"]


def requirements(setup: Path) -> list[str]:
    config = ConfigParser()
    config.read_string(setup.read_text(encoding="utf-8"))
    extras = config["options.extras_require"]
    lists = [extras[name] for name in extras if name not in TOOL_EXTRAS]
    return list(
        filter(None, "\n".join([config["options"]["install_requires"], *lists]).splitlines())
    )


def lowest_versions(lines: list[str]) -> dict[str, str]:
    """By the package's name. One without a lower bound is left to pip."""
    lowest: dict[str, str] = {}
    for line in lines:
        if not (match := REQUIREMENT.fullmatch(line)):
            sys.exit(f"Cannot tell the lowest version that {line!r} allows.")
        name, version = match.group("name", "version")
        if version and lowest.setdefault(name, version) != version:
            sys.exit(f"{name} has two lower bounds, {lowest[name]} and {version}.")
    return lowest


def check(lowest: dict[str, str]) -> None:
    # Only here is there an environment, in which pytest has brought this package along.
    from packaging.version import Version

    for name, version in lowest.items():
        installed = metadata.version(name)
        if Version(installed) != Version(version):
            sys.exit(f"{name} {installed} is installed, but the lowest allowed is {version}.")
        print(name, installed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    lowest = lowest_versions(requirements(SETUP))
    if parser.parse_args().check:
        check(lowest)
    else:
        print(*(f"{name}=={version}" for name, version in lowest.items()), *COMPANIONS, sep="\n")


if __name__ == "__main__":
    main()
