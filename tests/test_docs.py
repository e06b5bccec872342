import re
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

import gpopinf
from docs.tools.guides import GUIDES, follow
from docs.tools.reference import advice

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RUN = [ROOT / "README.md", ROOT / "docs" / "equations.md", ROOT / "docs" / "python.md"]
RUN += [pytest.param(guide, marks=pytest.mark.guide) for guide in GUIDES]


@pytest.mark.parametrize("page", RUN, ids=lambda path: path.name)
def test_the_commands_run_and_draw_the_pictures(page, tmp_path):
    followed = follow(page, tmp_path, slow=False)
    assert list(tmp_path.glob("*.log")) and "```text\n```" not in followed.text
    assert bool(followed.pictures) == (page in GUIDES)


def test_a_guides_output_is_renewed_and_a_failure_is_named(tmp_path):
    text = "Save as `a.txt`:\n\n```csv\nnew\n```\n\n```sh\ncat a.txt\n```\n\n```text\nold\n```\n"
    for name in ("good", "bad"):
        (tmp_path / name).mkdir()
    (page := tmp_path / "page.md").write_text(text)
    assert follow(page, tmp_path / "good").text == text.replace("old", "new")
    page.write_text(text + "\n```sh\ncat b.txt | sort\necho on\n```\n")
    with pytest.raises(RuntimeError, match="cat b.txt"):
        follow(page, tmp_path / "bad")


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_each_warning_has_a_remedy():
    lacking = [code for code, (_, remedy) in advice().items() if not remedy.strip()]
    assert lacking == [], "add them to docs/tools/remedies.yaml"


def test_the_api_page_has_every_public_name():
    headings = re.findall(r"^## `(\w+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert {*headings, "__version__"} == set(gpopinf.__all__)


def test_a_broken_link_fails_the_site(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    (tmp_path / "CHANGELOG.md").write_text("# Changes")
    (tmp_path / "README.md").write_text("[a](docs/method.md#no-such-part) [b](src/absent.py)")
    command = [sys.executable, "-m", "mkdocs", "build", "-f", "docs/tools/mkdocs.yml"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode and re.search(r"WARNING.*no-such-part", result.stderr)
    assert re.search(r"WARNING.*absent\.py", result.stderr)
