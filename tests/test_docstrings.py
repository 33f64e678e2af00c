"""Each public function and class has a numpydoc docstring, whose examples run as they stand."""

import doctest
import inspect
import re
from pkgutil import resolve_name

import pytest

import bcdf
from tests.shared import ROOT

_STORES = (ROOT / "docs" / "reference-stores.md").read_text(encoding="utf-8")
NAMES = [f"bcdf.{name}" for name in bcdf.__all__ if name != "__version__"] + re.findall(r"::: (\S+)", _STORES)


def section(docstring, title):
    found = re.search(rf"^{title}\n-{{{len(title)}}}\n(.*?)(?=^\S[^\n]*\n-+\n|\Z)", docstring, re.M | re.S)
    return found[1] if found else ""


def described(text):
    """The names in lines such as `low, high : float`."""
    lines = re.findall(r"^([\w*, ]+?) : \S", text, re.M)
    return {name.strip().lstrip("*") for line in lines for name in line.split(",")}


@pytest.mark.parametrize("name", NAMES)
def test_the_docstring_is_whole(name):
    public = resolve_name(name)
    docstring = inspect.cleandoc(public.__doc__ or "")
    assert ">>>" in section(docstring, "Examples")
    if inspect.isfunction(public):
        assert section(docstring, "Returns")
    # A class that users get, and do not make, lists its attributes instead.
    if inspect.isfunction(public) or section(docstring, "Parameters"):
        listed = described(section(docstring, "Parameters") + section(docstring, "Other Parameters"))
        assert listed >= set(inspect.signature(public).parameters)
    elif not issubclass(public, Exception):
        assert described(section(docstring, "Attributes"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", NAMES)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, printed = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS), []
    for examples in doctest.DocTestFinder().find(resolve_name(name), name, globs={}):
        runner.run(examples, out=printed.append)
    assert (runner.failures, runner.tries > 0) == (0, True), "".join(printed)
