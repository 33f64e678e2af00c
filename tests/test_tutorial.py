"""docs/tutorial.md, followed as a reader would."""

import re
import shlex

from tests.shared import ROOT

_BLOCK = re.compile(r"(?:as `([^`]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)
_NUMBER = re.compile(r"(?<![\w.])\d[\d,]*(?:\.\d+)?")


def shape(line):
    return " ".join(_NUMBER.sub("0", line).split())


def agrees(shown, printed):
    """The same words, and numbers within 3%: another local optimum is as good an answer."""
    numbers = [[float(text.replace(",", "")) for text in _NUMBER.findall(line)] for line in (shown, printed)]
    pairs = zip(numbers[0][::-1], numbers[1][::-1], strict=False)
    return shape(printed).endswith(shape(shown)) and all(abs(a - b) <= 0.03 * a for a, b in pairs)


def test_the_commands_print_what_the_tutorial_shows(tmp_path, monkeypatch, bcdf_command):
    monkeypatch.chdir(tmp_path)
    printed, compared = [], 0
    for file, language, text in _BLOCK.findall((ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")):
        if file:
            (tmp_path / file).write_text(text, encoding="utf-8")
        elif language == "sh":
            printed = []
            for program, *arguments in map(shlex.split, text.splitlines()):
                done = bcdf_command(*arguments)
                assert (program, done.code) == ("bcdf", 0), done.err
                printed += (done.err + done.out).splitlines()
        else:
            for shown in (line for line in text.splitlines() if line != "..."):
                assert any(agrees(shown, line) for line in printed), "\n".join([shown, "is not in", *printed])
                compared += 1
    assert compared > 10
    assert (tmp_path / "safe" / "what-if" / "report.html").exists()
