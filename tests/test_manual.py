"""The manual's examples, tutorials and links."""

import re
import subprocess
from pathlib import Path

import pytest

from docs.examples import refreshed

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
QUICK_PAGES = ("data.md",)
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


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    links = [
        (page, *target.partition("#")[::2])
        for page in (*PAGES, *TUTORIALS)
        for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text())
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
    assert len(TUTORIALS) >= 7
    for tutorial in TUTORIALS:
        page = (site / "tutorials" / f"{tutorial.stem}.html").read_text()
        assert page.count('src="../_images/') == tutorial.read_text().count("jp.plots."), tutorial
        assert "Warning:" not in page, tutorial
    for page in site.rglob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="https?:', page.read_text()), page
    assert "markov_degree" in (site / "reference/jaxprod.ACF.html").read_text()
