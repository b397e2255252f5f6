"""TEST_MODEL_RUNS and TEST_MODEL_SEED ask for a longer search, or another."""

import os

import pytest

from tests.model.machine import THEMES, describe, search

RUNS = int(os.environ.get("TEST_MODEL_RUNS", "25"))
SEED = int(os.environ.get("TEST_MODEL_SEED", "0"))


@pytest.mark.timeout(180 + 2 * RUNS)
@pytest.mark.parametrize("theme", THEMES)
def test_random_steps_break_no_rule(today, theme):
    shortest = {}

    def note(error, steps):
        shortest[error.rule] = min(shortest.get(error.rule, steps), steps, key=len)

    search(today, theme, RUNS, note, number=SEED)
    if shortest:
        pytest.fail("\n\n".join(describe(today, steps, rule) for rule, steps in shortest.items()), pytrace=False)
