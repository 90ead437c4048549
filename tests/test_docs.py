"""The code in the README and the docs runs and prints what they quote, and their links resolve.

A `text` block quotes the output of the `python` block before it. A comment that ends in `near 0.3`
quotes the last number that its line prints, to the digits given.
"""

import contextlib
import io
import re
import sys
from decimal import Decimal
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: page.read_text("utf-8") for name, page in PAGES.items()}
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")


def last_digit(number):
    """The value of one unit in a number's last digit."""
    return Decimal(10) ** Decimal(number).as_tuple().exponent


def is_same_number(quoted, printed):
    """Counts are equal. Others may differ by rounding, or by the tolerance of the search."""
    if quoted.isdigit() and printed.isdigit():
        return quoted == printed
    rounding = min(last_digit(quoted), last_digit(printed))
    return abs(Decimal(quoted) - Decimal(printed)) <= max(rounding, abs(Decimal(quoted)) / 10_000)


def is_same_output(quoted, printed):
    """The same words in the same lines, however the columns are spaced, and the same numbers."""

    def words(text):
        return [line.split() for line in NUMBER.sub("#", text).strip().splitlines()]

    if words(quoted) != words(printed):
        return False
    return all(map(is_same_number, NUMBER.findall(quoted), NUMBER.findall(printed)))


def run_block(code, place, namespace):
    """Run a block, check the figures in its comments, and return what it prints."""

    def print_and_check(*values, **options):
        start = output.tell()
        print(*values, **options)
        line = code.splitlines()[sys._getframe(1).f_lineno - 1]
        if quoted := re.search(rf"#.*\bnear ({NUMBER.pattern})$", line):
            printed = NUMBER.findall(output.getvalue()[start:])[-1]
            error = abs(Decimal(printed) - Decimal(quoted[1]))
            assert error <= last_digit(quoted[1]) / 2, f"{place} prints {printed} in: {line}"

    namespace["print"] = print_and_check
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(compile(code, place, "exec"), namespace)
    return output.getvalue()


def check_page(name, text):
    namespace = {}
    printed = ""
    outdated = []
    for block in re.finditer(r"^```(python|text)\n(.*?)^```", text, re.S | re.M):
        language, content = block.groups()
        place = f"{name}, block at line {len(text[: block.start()].splitlines()) + 1}"
        if language == "python":
            printed = run_block(content, place, namespace)
        elif not is_same_output(content, printed):
            outdated.append(f"{place} should read:\n{printed}")
    assert not outdated, "\n".join(outdated)


@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in TEXTS[name]])
def test_code_runs_and_prints_what_is_quoted(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    check_page(name, TEXTS[name])


def page_with(quoted, comment="near 0.3"):
    code = f'print("Rows: 578\\nedf 10.27, p <1e-16, se", 0.31)  # {comment}'
    return f"```python\n{code}\n```\n\n```text\n{quoted}\n```\n"


def test_rounding_and_spacing_may_differ():
    check_page("page", page_with("Rows:   578\nedf 10.28, p <1e-16, se 0.30"))


@pytest.mark.parametrize(
    "page",
    [
        page_with("Rows: 577\nedf 10.27, p <1e-16, se 0.31"),
        page_with("Rows: 578\nedf 10.29, p <1e-16, se 0.31"),
        page_with("Rows: 578\nedf 10.27, p <1e-16, se -0.31"),
        page_with("Rows: 578\nedf 10.27, p <1e-15, se 0.31"),
        page_with("Rows: 578\nedf 10.27, p <1e-16, sd 0.31"),
        page_with("Rows: 578\nedf nan, p <1e-16, se 0.31"),
        page_with("Rows: 578"),
        page_with("Rows: 578\nedf 10.27, p <1e-16, se 0.31", comment="near 0.4"),
    ],
    ids=["count", "digit", "sign", "power", "word", "nan", "line", "comment"],
)
def test_any_other_difference_fails(page):
    with pytest.raises(AssertionError, match="page, block at line"):
        check_page("page", page)


@pytest.mark.parametrize("name", PAGES)
def test_links_resolve(name):
    page = PAGES[name]
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[name]):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
