"""Takes Ctrl-C at random moments and carries on: `python -m tests.durability.interrupted_writer ROOT TIMES`."""

import random
import signal
import sys
import time
from contextlib import closing
from pathlib import Path

from tests.durability.workload import STEPS, Writer, checked, client, connect, stored


def main(root, times):
    chance, durations, kept = random.Random(0), dict.fromkeys(STEPS, 0.001), []
    promised, began, armed = None, None, False

    def interrupt(*_):
        if armed:
            raise KeyboardInterrupt

    def promise(step, local, in_store):
        nonlocal promised, began, armed
        armed, promised = False, (step, local)
        if began:
            durations[target] = time.monotonic() - began
        began = time.monotonic() if step == target else None
        if began:
            signal.setitimer(signal.ITIMER_REAL, chance.uniform(1e-5, 1.2 * durations[step]))
            armed = True

    # Python drops an exception that is raised in a finalizer, wherever that runs.
    sys.unraisablehook = lambda event: event.exc_type is KeyboardInterrupt or sys.__unraisablehook__(event)
    signal.signal(signal.SIGALRM, interrupt)
    with client(root) as (vfs, db):
        while len(kept) < times:
            target, began = chance.choice(STEPS), None
            try:
                getattr(Writer(root, vfs, db, chance.random(), promise), target)()
            except KeyboardInterrupt as error:
                armed = False
                # As an interactive Python does, which keeps alive whatever the traceback refers to.
                kept.append(error)
                if db.in_transaction:
                    db.execute("ROLLBACK")
                with closing(connect(vfs)) as another:
                    assert checked(another) == checked(db) in promised[1], promised
                if promised[0] == "poll":
                    vfs.poll("box")
                vfs.upload("box")
                assert checked(db) == stored(root)
        print(checked(db))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
