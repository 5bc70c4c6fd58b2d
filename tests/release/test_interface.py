"""A program written against a release keeps working. Additions are free."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture(params=["0.1.0", "0.2.0"])
def release(request):
    return json.loads((HERE / f"interface-{request.param}.json").read_text())


@pytest.fixture(scope="module")
def today():
    return runpy.run_path(str(HERE / "public_interface.py"))["described"]()


def accepts_every_call(parameters, released):
    def positional(words):
        return [word.rstrip("=") for word in words[: [*words, "*"].index("*")]]

    def required(words):
        return {word for word in words if not word.endswith("=")} - {"*"}

    def names(words):
        return {word.rstrip("=") for word in words} - {"*"}

    return (
        positional(parameters)[: len(positional(released))] == positional(released)
        and names(parameters) >= names(released)
        and required(parameters) <= required(released)
    )


@pytest.mark.parametrize(
    ("parameters", "accepted"),
    [("a= b= new= * c= newer=", True), ("a * b= c=", False), ("a b * c=", False), ("a b=", False)],
)
def test_additions_are_told_from_breaks(parameters, accepted):
    assert accepts_every_call(parameters.split(), ["a", "b=", "*", "c="]) == accepted


def test_names(today, release):
    assert set(release["names"]) <= set(today["names"])


@pytest.mark.parametrize("section", ["members", "settings"])
def test_nothing_is_gone(today, release, section):
    gone = {
        name: set(items) - set(today[section].get(name, ()))
        for name, items in release[section].items()
    }
    assert {name: items for name, items in gone.items() if items} == {}


@pytest.mark.parametrize("section", ["calls", "commands"])
def test_arguments_and_flags(today, release, section):
    broken = {
        name: (released, today[section].get(name))
        for name, released in release[section].items()
        if name not in today[section] or not accepts_every_call(today[section][name], released)
    }
    assert broken == {}
