"""The pages agree with each other and with the product."""

import re
import subprocess

import pytest

from psid_agent import cli
from tests.rig.manual import CHECKOUT, PAGES, prose

DOCS = CHECKOUT / "docs"
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(CHECKOUT)))


def links(page):
    """The file and the anchor of each link within the project."""
    for target in re.findall(r'(?:\]\(|src=")(?!\w+:)([^)"\s]+)', prose(page)):
        name, _, anchor = target.partition("#")
        yield (page.parent / name).resolve() if name else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


@each_page
def test_each_link_leads_to_a_file_and_a_heading(page):
    broken = [
        f"{file}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert not broken


def test_the_index_lists_every_page():
    listed = {file for file, _ in links(DOCS / "README.md")}
    assert {page for page in PAGES if page.name != "README.md"} <= listed


@each_page
def test_the_files_tests_and_make_targets_that_a_page_names_exist(page):
    text, targets = page.read_text(), (CHECKOUT / "Makefile").read_text()
    paths = re.findall(r"`((?:agent|benchmarks|deploy|examples|tests|yang)/[\w./-]*)`", text)
    assert [path for path in paths if not (CHECKOUT / path).exists()] == []
    made = re.findall(r"(?:`|^|^\$ |sudo )make ([a-z]+)(?=`| +[A-Z#]|$)", text, re.MULTILINE)
    assert [target for target in made if f"\n{target}:" not in targets] == []
    if names := re.findall(r"`(test_\w+)`", text):
        tests = "".join(file.read_text() for file in CHECKOUT.glob("tests/**/test_*.py"))
        assert [name for name in names if f"def {name}(" not in tests] == []


def test_the_page_of_commands_has_every_command_and_every_option_of_the_agent():
    text = (DOCS / "commands.md").read_text()
    assert set(re.findall(r"`psid (\w+)`", text)) == set(cli.psid.commands)
    options = {option.opts[0] for option in cli.psid.commands["run"].params}
    assert options <= set(re.findall(r"`(--[\w-]+)", text))


def test_the_tree_on_the_model_s_page_is_the_module_s():
    text = (DOCS / "model.md").read_text()
    command, tree = re.search(r"```sh\n(.*?)```\s+```\n(.*?)```", text, re.DOTALL).groups()
    assert subprocess.check_output(command, shell=True, text=True, cwd=CHECKOUT) == tree
