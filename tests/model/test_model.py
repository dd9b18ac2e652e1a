"""The same examples on every quick run. With SOAK=1 they are new each time; `--hypothesis-seed=N` repeats them."""

import os

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.model.machine import Clients

SOAK = os.environ.get("SOAK") == "1"


def search(examples, **options):
    chosen = settings(
        max_examples=examples,
        stateful_step_count=150 if SOAK else 60,
        derandomize=not SOAK,
        deadline=None,
        database=None,
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
        **options,
    )
    run_state_machine_as_test(Clients, settings=chosen)


@pytest.mark.timeout(4 * 3600 if SOAK else 300)
def test_clients_on_a_failing_store_agree_with_plain_sqlite():
    search(500 if SOAK else 30, phases=[Phase.generate, Phase.shrink] if SOAK else [Phase.generate])
