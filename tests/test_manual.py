"""The manual's examples, tutorials and links."""

import json
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

import jaxprod as jp
from docs.examples import refreshed

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
]
TUTORIALS = sorted(ROOT.glob("notebooks/*.ipynb"))
QUICK_PAGES = ("data.md",)
RESULTS = jp.Fit, jp.GroupedFit, jp.Study, jp.Comparison, jp.Panel
NUMBER = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page, id=page.name, marks=[pytest.mark.slow] if page.name not in QUICK_PAGES else []
        )
        for page in PAGES
        # That page's example needs a SLURM cluster.
        if "```python" in page.read_text() and page.name != "scaling.md"
    ],
)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, shown = {"__name__": __name__}, page.read_text()
    today = refreshed(shown, names)
    advice = f"run python -m docs.examples {page.relative_to(ROOT)}"
    assert NUMBER.sub("", today).split() == NUMBER.sub("", shown).split(), advice
    numbers = [list(map(float, NUMBER.findall(each))) for each in (today, shown)]
    assert numbers[0] == pytest.approx(numbers[1], rel=2e-3, abs=2e-3), advice
    if page.name == "monte-carlo.md":
        summary = names["study"].summary()
        assert summary.loc[("within", "l"), "rmse"] < 0.05 < summary.loc[("ols", "l"), "bias"]
    else:
        assert names["fit"].converged


def cells(notebook, kind):
    every = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    return [
        each | {"source": "".join(each["source"])} for each in every if each["cell_type"] == kind
    ]


def prose(page):
    if page.suffix == ".md":
        return page.read_text()
    return "\n".join(each["source"] for each in cells(page, "markdown"))


def warned_in(cell):
    text = "".join(
        e for each in cell["outputs"] if each.get("name") == "stderr" for e in each["text"]
    )
    return [getattr(jp, name) for name in re.findall(r"^(\w+Warning): ", text, re.MULTILINE)]


each_notebook = pytest.mark.parametrize("notebook", TUTORIALS, ids=lambda each: each.stem)


@each_notebook
def test_a_notebook_was_run_from_the_top_and_shows_its_plots(notebook):
    code = cells(notebook, "code")
    assert [each["execution_count"] for each in code] == list(range(1, len(code) + 1))
    for cell in code:
        shown = [kind for output in cell["outputs"] for kind in output.get("data", ())]
        assert shown.count("image/png") == cell["source"].count("jp.plots.")
        assert not any(each["output_type"] == "error" for each in cell["outputs"])
        assert all(issubclass(kind, jp.JaxprodWarning) for kind in warned_in(cell))


@pytest.mark.slow
@each_notebook
def test_a_notebooks_code_runs_and_warns_where_it_shows_a_warning(notebook, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for cell in cells(notebook, "code"):
        with ExitStack() as expected:
            for kind in warned_in(cell):
                expected.enter_context(pytest.warns(kind))
            exec(cell["source"], names)
    assert any(isinstance(each, RESULTS) for each in names.values())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    links = [
        (page, *target.partition("#")[::2])
        for page in (*PAGES, *TUTORIALS)
        for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page))
    ]
    assert len(links) > 100
    for page, name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), (page, name)
        assert not anchor or anchor in anchors(target), (page, name, anchor)


@pytest.mark.slow
def test_the_site_builds_with_its_tutorials_results_and_needs_no_network():
    subprocess.run(["make", "docs"], cwd=ROOT, check=True)
    site = ROOT / "build/site"
    assert len(TUTORIALS) >= 9
    for tutorial in TUTORIALS:
        page = (site / "notebooks" / f"{tutorial.stem}.html").read_text()
        assert page.count('src="../_images/') == tutorial.read_text().count("jp.plots."), tutorial
        warned = sum(len(warned_in(cell)) for cell in cells(tutorial, "code"))
        assert page.count("Warning:") == warned, tutorial
    for page in site.rglob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="https?:', page.read_text()), page
    assert "markov_degree" in (site / "reference/jaxprod.ACF.html").read_text()
