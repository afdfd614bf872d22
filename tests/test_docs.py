"""Runs the examples of each page and notebook in order, in one empty folder, as a reader would."""

import re
import subprocess

import jax
import pytest
from markdown import markdown

import jbeam
from docs import hooks
from experiments.pages import DOCS, pages
from jbeam.studies.tuning import study
from tests.pages import run_page, run_shell

README = DOCS.parent / "README.md"
MANUAL = [page for page in pages() if page != README]  # test_readme.py runs that one in full.
NOTEBOOKS = sorted(hooks.NOTEBOOKS.glob("*.ipynb"))


@pytest.fixture(scope="module")
def robust_tunings():
    """The results so far, by what was asked for. Several pages tune the same beam."""
    return {}


@pytest.fixture
def short_searches(monkeypatch, robust_tunings):
    """The examples show a tuning as a reader should run it, which would take minutes here."""
    tune = study.tune

    def short(scenario, vary=None, **options):
        if options.get("budget") is None:
            options = {"optimiser": None, **options, "budget": 4 if options.get("robust") else 30}
        if not options.get("robust"):
            return tune(scenario, vary, **options)
        # The command passes every option, where Python leaves the usual ones out.
        asked = {"device": "auto"} | options | {"vary": vary, "progress": None}
        given = sorted(item for item in asked.items() if item[1] not in (None, 0, [], {}))
        request = repr((jbeam.load(scenario), given))
        if request not in robust_tunings:
            robust_tunings[request] = tune(scenario, vary, **options)
        return robust_tunings[request]

    monkeypatch.setattr(study, "tune", short)


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches")
@pytest.mark.parametrize("path", [*MANUAL, *NOTEBOOKS], ids=lambda path: path.name)
def test_the_examples_run(path, monkeypatch):
    # As at a prompt, the examples' classes have no file, so their templates lie in this folder.
    monkeypatch.delattr("__main__.__file__", raising=False)
    jax.config.update("jax_enable_x64", False)
    text = hooks.notebook_page(path)[0] if path.suffix == ".ipynb" else path.read_text("utf-8")
    run_page(text, str(path), run_shell)


@pytest.mark.parametrize(
    ("language", "code", "error"),
    [
        ("python", "1 / 0", ZeroDivisionError),
        ("bash", "make demo\nfalse | cat", subprocess.CalledProcessError),
        ("bash", "jbeam show no-such-scenario", AssertionError),
    ],
)
def test_a_broken_example_is_noticed(language, code, error):
    with pytest.raises(error):
        run_page(f"Text.\n\n```{language}\n{code}\n```\n", "page.md", run_shell)


def test_each_measured_table_is_filled_and_stands_once():
    text = "".join(page.read_text("utf-8") for page in pages())
    tables = re.findall(r"<!-- table: ([\w-]+) -->(.*?)<!-- end -->", text, re.DOTALL)
    assert [name for name, body in tables if "| ---" not in body] == []
    assert len(dict(tables)) == len(tables) > 0


def test_each_plot_is_shown_once():
    text = "".join(page.read_text("utf-8") for page in pages())
    shown = re.findall(r"figures/([\w-]+\.png)\)", text)
    assert sorted(shown) == sorted(path.name for path in DOCS.glob("figures/*.png"))


def test_the_readmes_links_lead_to_files():
    # The site's strict build checks the other pages.
    targets = re.findall(r"\]\((?!https:)([^)#]+)", README.read_text("utf-8"))
    assert targets
    assert [target for target in targets if not (DOCS.parent / target).exists()] == []


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: jbeam\.(\w+)$", (DOCS / "reference.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(jbeam.__all__)


def test_an_equation_becomes_mathml_and_an_unknown_command_stops_the_build():
    def typeset(text):
        settings = {"pymdownx.arithmatex": {"generic": True}}
        marked = hooks.on_page_markdown(text)
        html = markdown(marked, extensions=list(settings), extension_configs=settings)
        return hooks.on_page_content(html)

    html = typeset("If $a < b$, then\n\n```math\n\\frac{a}{b}\n```\n")
    assert re.findall(r'<math [^>]*display="(\w+)"', html) == ["inline", "block"]
    assert "<mfrac>" in html
    with pytest.raises(ValueError, match="nosuch"):
        typeset(r"$\nosuch$")
