"""The script from which CI takes the lowest versions that setup.cfg allows."""

import runpy
from configparser import ConfigParser
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.version import Version

ROOT = Path(__file__).parents[1]
script = SimpleNamespace(**runpy.run_path(str(ROOT / ".ci" / "lowest.py")))


@pytest.fixture
def lowest():
    return script.lowest_versions(script.requirements(script.SETUP))


def test_all_that_users_install_has_a_lowest_version(lowest):
    config = ConfigParser()
    config.read(script.SETUP)
    extras = config["options.extras_require"]
    lists = [
        config["options"]["install_requires"],
        extras["plot"],
        extras["progress"],
        extras["sparse"],
    ]
    assert {line.partition(">=")[0] for line in " ".join(lists).split()} <= lowest.keys()


@pytest.mark.parametrize(
    ("name", "faulty"),
    [
        ("scipy", "1.13.0"),  # eigh crashes on a matrix of one entry.
        ("qdldl", "0.1.7.post0"),  # It can give a false success on a linear program.
        ("matplotlib", "3.8.3"),  # It requires NumPy 1.
    ],
)
def test_faulty_versions_are_not_allowed(name, faulty, lowest):
    assert Version(lowest[name]) > Version(faulty)


def test_the_forms_of_a_requirement():
    lines = ["a>=1.2.post1", "b~=2.0.0", "b", 'c >= 3; sys_platform != "win32"', "d"]
    assert script.lowest_versions(lines) == {"a": "1.2.post1", "b": "2.0.0", "c": "3"}


@pytest.mark.parametrize("lines", [["a>1"], ["a>=1,!=1.0"], ["a==1.*"], ["a>=1", "a>=2"]])
def test_an_unclear_lower_bound_is_refused(lines):
    with pytest.raises(SystemExit, match="lowe"):
        script.lowest_versions(lines)


def test_the_check_fails_on_any_other_version(monkeypatch):
    monkeypatch.setattr(script.metadata, "version", lambda name: "2.0.0")
    script.check({"a": "2.0"})
    for other in "1.9", "2.0.1", "2.0.post0":
        with pytest.raises(SystemExit, match=r"b 2\.0\.0 is installed"):
            script.check({"a": "2.0", "b": other})
