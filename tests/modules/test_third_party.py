"""The module that docs/storage.md shows, taken from the page."""

import os
import re
import subprocess
import sys
import tomllib

import pytest

from bcv.testing import StoreConformance
from tests.support.emulators import ROOT

CLAIMS = sum(name.startswith("test_") for name in vars(StoreConformance))


@pytest.fixture
def example():
    page = (ROOT / "docs/storage.md").read_text()
    return dict(re.findall(r"```\w+\n# (\S+)\n(.*?)```", page, re.DOTALL))


def write(folder, files, *names):
    folder.mkdir(exist_ok=True)
    for name in names:
        (folder / name).write_text(files[name])


def run_pytest(folder, *arguments, **env):
    env = {**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", **env}
    command = [sys.executable, "-m", "pytest", "-q", "--tb=line", *arguments]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True).stdout


def test_the_example_conforms_when_registered(example, tmp_path):
    write(tmp_path, example, "memory_store.py", "conftest.py", "test_memory_store.py")
    assert f"\n{CLAIMS} passed" in run_pytest(tmp_path, "-p", "bcv.testing")


def test_the_example_conforms_when_found_by_its_entry_point(example, tmp_path):
    package, tests = tmp_path / "package", tmp_path / "tests"
    write(package, example, "memory_store.py")
    write(tests, example, "test_memory_store.py")
    # What an installer writes for the project.
    project = tomllib.loads(example["pyproject.toml"])["project"]
    ((group, points),) = project["entry-points"].items()
    metadata = {
        "METADATA": f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: {project['version']}\n",
        "entry_points.txt": f"[{group}]\n" + "".join(f"{name} = {target}\n" for name, target in points.items()),
    }
    write(package / "memory_store-1.0.dist-info", metadata, *metadata)
    assert f"\n{CLAIMS} passed" in run_pytest(tests, PYTHONPATH=str(package))


def test_the_suite_catches_a_compare_and_swap_that_is_not_atomic(example, tmp_path):
    racy = example["memory_store.py"].replace("with lock:  #", "if True:  #")
    write_late = "import time; time.sleep(0.05); self.objects[key] = new"
    example["memory_store.py"] = racy.replace("self.objects[key] = new", write_late)
    write(tmp_path, example, "memory_store.py", "conftest.py", "test_memory_store.py")
    assert "\n2 failed" in run_pytest(tmp_path, "-k", "exactly_one_wins or loses_no_update")


@pytest.mark.parametrize(("ci", "outcome"), [("", "3 skipped"), ("true", "1 failed, 2 errors")])
def test_under_ci_a_skip_of_any_kind_fails(tmp_path, ci, outcome):
    files = {
        "test_a.py": "import pytest\ndef test_a(): pytest.skip('why')\n@pytest.mark.skip\ndef test_b(): pass",
        "test_b.py": "import pytest\npytest.importorskip('absent_package')",
    }
    write(tmp_path, files, *files)
    options = "-p", "tests.support.no_skips", "--continue-on-collection-errors"
    assert f"\n{outcome}" in run_pytest(tmp_path, *options, CI=ci, PYTHONPATH=str(ROOT))
