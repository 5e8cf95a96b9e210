"""The README and the docs: examples run, links lead somewhere, and no name is missing."""

import doctest
import importlib
import inspect
import re
import subprocess
from pathlib import Path

import jax
import pytest

import jaxspline as js

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DOCTESTED = [
    ".".join(source.relative_to(ROOT).with_suffix("").parts)
    for source in sorted((ROOT / "jaxspline").rglob("*.py"))
    if ">>> " in source.read_text(encoding="utf-8")
]
FIRST_RELEASE = "50c9a35"
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
FENCED = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)


def text_of(page):
    return page.read_text(encoding="utf-8")


def headings(page):
    return re.findall(r"^#+ (.+)", FENCED.sub("", text_of(page)), re.MULTILINE)


@pytest.fixture
def as_a_new_user(tmp_path, monkeypatch):
    """An empty folder, and JAX's default precision, which a page may change."""
    monkeypatch.chdir(tmp_path)
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.usefixtures("as_a_new_user")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in text_of(page)], ids=lambda page: page.name
)
def test_examples_run(page):
    run_examples(text_of(page), str(page))


def run_examples(text, name):
    namespace, examples = {"__name__": "__main__"}, list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```python"), "an example is indented or not closed"
    for example in examples:
        # Blank lines make a traceback point at the page's own line.
        source = "\n" * text.count("\n", 0, example.start(1)) + example[1]
        exec(compile(source, name, "exec"), namespace)


def released_pages():
    """The first release's pages whose examples today's pages do not all repeat."""

    def git(*arguments):
        options = {"cwd": ROOT, "encoding": "utf-8", "stderr": subprocess.DEVNULL}
        return subprocess.check_output(["git", *arguments], **options)

    try:
        names = git("grep", "-l", "```python", FIRST_RELEASE, "--", "*.md").split()
    except (OSError, subprocess.CalledProcessError):
        return [pytest.param("", "", marks=pytest.mark.skip("the release's history is absent"))]
    today = {example for page in PAGES for example in EXAMPLE.findall(text_of(page))}
    pages = ((name, git("show", name)) for name in names)
    changed = (page for page in pages if not today.issuperset(EXAMPLE.findall(page[1])))
    return [pytest.param(*page, id=page[0]) for page in changed]


@pytest.mark.usefixtures("as_a_new_user")
@pytest.mark.parametrize(("name", "text"), released_pages())
def test_the_first_releases_examples_still_run(name, text):
    run_examples(text, name)


@pytest.mark.usefixtures("as_a_new_user")
@pytest.mark.parametrize("module", DOCTESTED)
def test_docstring_examples_print_what_they_show(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", js.__all__)
def test_each_public_name_has_an_entry(name):
    pages = [
        *ROOT.glob("docs/reference*.md"),
        *(ROOT / "docs" / n for n in ("python.md", "collections.md")),
    ]
    assert any(f"`{name}`" in heading for page in pages for heading in headings(page))
    assert getattr(js, name).__doc__


def test_the_reference_gives_the_real_signatures():
    pages = (ROOT / "docs" / name for name in ("reference.md", "python.md"))
    text = " ".join(word for page in pages for word in text_of(page).split())
    for name in js.__all__:
        function = getattr(js, name)
        if inspect.isfunction(function) and not function.__module__.startswith("jaxspline.codec"):
            parameters = inspect.signature(function).parameters.values()
            plain = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
            assert f"{name}{plain}".replace("'", '"') in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCED.sub("", text_of(page)))
    for path, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = (re.sub(r"[^\w\- ]", "", title.lower()) for title in headings(target))
            assert anchor in [title.replace(" ", "-") for title in titles]
