import re

from support.outside_data import ROOT

PAGE = (ROOT / "docs" / "paper.md").read_text()


def test_the_page_names_only_code_and_tests_that_exist():
    table = PAGE.partition("## From the paper to the code")[2]
    files, tests = re.findall(r"`([\w/]+\.py)`", table), re.findall(r"`(test_\w+)`", table)
    written = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(tests) > 10
    assert [name for name in tests if f"def {name}(" not in written] == []
    assert [name for name in files if not any((ROOT / "src").rglob(name))] == []


def test_the_example_of_synthesis_runs():
    example = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], example)
    assert example["response"].phi_x.shape == (5, 5, 5)
