"""The wheel, the sdist and a git URL, each installed into an empty environment and used outside the checkout."""

import os
import shutil
import subprocess
import sys
import tarfile
import venv
import zipfile
from pathlib import Path

import pytest

import bcv
from tests.support.databases import make_database

ROOT = Path(__file__).parents[1]
CORE = {"apsw", "blockcachevfs", "click", "platformdirs", "rich"}
NEEDED_BY_RICH = {"markdown_it_py", "mdurl", "pygments"}
PACKAGE_FOLDERS = {"bcv": "bcv", **{name: f"bcv/{name}" for name in ("modules", "vfs", "blobs", "spaces", "cli")}}


def run(*command, cwd=None, env=None, status=0):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHONPATH", "GIT_"))}
    result = subprocess.run(command, cwd=cwd, env=inherited | (env or {}), text=True, capture_output=True)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, because building writes into the tree."""

    def ignored(folder, names):
        litter = (".*", "build", "dist", "*.egg-info") if Path(folder) == ROOT else ()
        return shutil.ignore_patterns("__pycache__", *litter)(folder, names)

    return shutil.copytree(ROOT, tmp_path_factory.mktemp("packaging") / "source", ignore=ignored)


@pytest.fixture(scope="module")
def built(source):
    """The wheel is built from the sdist."""
    dist = source.with_name("dist")
    run(sys.executable, "-m", "build", "--outdir", dist, source, cwd=source.parent)
    return {"wheel": next(dist.glob("*.whl")), "sdist": next(dist.glob("*.tar.gz"))}


def git_url(source):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "-m", "Test"]):
        run(*git, *arguments)
    return f"git+{source.as_uri()}"


def test_the_archives_hold_what_they_should(built, source):
    names = set(zipfile.ZipFile(built["wheel"]).namelist())
    metadata = f"blockcachevfs-{bcv.__version__}.dist-info"
    assert {name.split("/")[0] for name in names} == {"bcv", metadata}
    assert {"bcv/py.typed", f"{metadata}/licenses/LICENSE"} <= names
    for folder, package in PACKAGE_FOLDERS.items():
        assert {f"{package}/{path.relative_to(source / folder)}" for path in (source / folder).rglob("*.py")} <= names
    with tarfile.open(built["sdist"]) as sdist:
        shipped = {name.partition("/")[2] for name in sdist.getnames()}
    wanted = [path for folder in ("docs", "examples", "tests", "testdata") for path in (source / folder).rglob("*")]
    assert {"Makefile", "LICENSE", *(str(path.relative_to(source)) for path in wanted if path.is_file())} <= shipped


def check_installation(requirement, folder):
    environment, work = folder / "environment", folder / "work"
    venv.create(environment, symlinks=True)
    python, command = environment / "bin/python", environment / "bin/blockcachevfsd"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile", requirement, cwd=folder)
    site = next(environment.glob("lib/*/site-packages"))
    assert {path.name.split("-")[0].lower() for path in site.glob("*.dist-info")} == CORE | NEEDED_BY_RICH
    assert (site / "bcv/py.typed").exists() and not any((site / name).exists() for name in ("cli", "modules", "vfs"))

    (work / "modules").mkdir(parents=True)
    for own_file in ("cli.py", "vfs.py", "modules/__init__.py"):
        (work / own_file).write_text("raise SystemExit('a file of the user was imported')")
    shutil.copy(ROOT / "examples/tour.py", work)
    make_database(work / "mine.db")
    assert "hello from the first client" in run(python, "tour.py", "mine.db", cwd=work)
    assert bcv.__version__ in run(python, "-m", "bcv.cli", "--version", cwd=work)
    assert "complete" in run(command, env={"_BLOCKCACHEVFSD_COMPLETE": "bash_source"}, cwd=work)
    script = "import bcv; bcv.connect('data/app.db', create=True).execute('CREATE TABLE t AS SELECT 6 * 7')"
    run(python, "-c", script, cwd=work)
    assert "42" in run(command, "sql", "-container", "./data", "app.db", "SELECT * FROM t", cwd=work)
    script = "import bcv; bcv.connect('s3://bucket/app.db?endpoint=http://127.0.0.1:1')"
    assert "blockcachevfs[s3]" in run(python, "-c", script, cwd=work, status=1)


@pytest.mark.parametrize("kind", ["wheel", "sdist"])
def test_an_archive_runs_the_main_job_with_the_core_dependencies_alone(built, kind, tmp_path):
    check_installation(built[kind], tmp_path)


def test_a_git_url_does_too(source, tmp_path):
    repository = shutil.copytree(source, tmp_path / "repository", ignore=shutil.ignore_patterns("*.egg-info"))
    check_installation(git_url(repository), tmp_path)
