"""Fuzzes our parsers with atheris: `python fuzz/run.py [SECONDS] [TARGET ...]`. Needs the extra `fuzz`.

An input that fails is kept in build/fuzz/, and `python fuzz/run.py --replay FILE TARGET` runs it again.
"""

import argparse
import re
import resource
import subprocess
import sys
from pathlib import Path

OUTPUT = Path(__file__).parents[1] / "build" / "fuzz"
_MEMORY_BYTES = 1 << 30
_SECONDS_PER_INPUT = 10


def fuzz(name: str, seconds: int) -> None:
    """Never returns: libFuzzer ends the process."""
    import atheris

    with atheris.instrument_imports(include=["bcv"]):
        from targets import TARGETS

    corpus = OUTPUT / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    # So that memory which is claimed and never touched fails too, as a MemoryError.
    resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY_BYTES, _MEMORY_BYTES))
    limits = [f"-max_total_time={seconds}", f"-timeout={_SECONDS_PER_INPUT}", "-max_len=8192"]
    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={OUTPUT}/{name}-", *limits], TARGETS[name].run)
    atheris.Fuzz()


def fuzz_each(names: list[str], seconds: int) -> bool:
    passed = True
    for name in names:
        command = [sys.executable, __file__, "--worker", str(max(1, seconds // len(names))), name]
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace")
        runs = re.search(r"^Done (\d+) runs", done.stdout, re.MULTILINE)
        if runs and not done.returncode:
            print(f"{name}: {int(runs[1]):,} inputs, no failure", flush=True)
        else:
            passed = False
            print(f"{name}: FAILED", *done.stdout.splitlines()[-40:], sep="\n    ", flush=True)
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", nargs="?", type=int, default=120, help="in all, shared among the targets")
    parser.add_argument("targets", nargs="*", help="by default, all")
    parser.add_argument("--replay", nargs=2, metavar=("FILE", "TARGET"))
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        fuzz(arguments.targets[0], arguments.seconds)
    from targets import TARGETS

    names = arguments.replay[1:] if arguments.replay else arguments.targets or list(TARGETS)
    if unknown := set(names) - TARGETS.keys():
        parser.error(f"there is no target {min(unknown)!r}; the targets are {', '.join(TARGETS)}")
    if arguments.replay:
        TARGETS[names[0]].run(Path(arguments.replay[0]).read_bytes())
    elif not fuzz_each(names, arguments.seconds):
        sys.exit(1)


if __name__ == "__main__":
    main()
