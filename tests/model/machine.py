"""Random steps for the world, and a way to cut a failing list of them down."""

from contextlib import ExitStack

from hypothesis import HealthCheck, Phase, Verbosity, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from tests.model.manual.state import BrokenRuleError
from tests.model.world import JOB_TYPES, new_world, replay


def one_of(*values):
    return st.sampled_from(values)


def step(name, **arguments):
    return st.tuples(st.just(name), st.fixed_dictionaries(arguments))


NUMBER = st.integers(0, 5)
RARELY, MOSTLY = one_of(False, False, False, True), one_of(True, True, True, False)
QUEUE = one_of("default", "default", "bulk")
PRIORITY = one_of("normal", "normal", "normal", "high", "low")
VERDICT = one_of("done", "retry", "dead", "release", "unstarted")
POLICIES = {
    "period": one_of(10, 30, 16),
    "catch_up": one_of("latest", "all", "none"),
    "overlap": one_of("allow", "skip", "queue", "replace"),
    "grace": one_of(5, 25, 300),
}

CREATE = step("create", **POLICIES, jitter=one_of(0, 0, 4, 45), job_type=one_of("plain", *JOB_TYPES), priority=PRIORITY)
START_WORKER = step(
    "start_worker",
    slots=one_of(4, 1, 2),
    reserve=one_of(0, 0, 1),
    queues=one_of(None, None, None, ["default"]),
    released=RARELY,
)
CLAIM = step("claim", worker=NUMBER)
FINISH = step("finish", attempt=NUMBER, verdict=VERDICT, delay=one_of(0, 7, 40))
WAIT = step("wait", seconds=one_of(10, 3, 20, 40), leader=MOSTLY, claims=MOSTLY, verdict=st.none() | VERDICT)
BACKFILL = step("backfill", schedule=NUMBER, since=one_of(-20, 0, 10), until=one_of(10, 40), force=RARELY)
ENQUEUE = step(
    "enqueue",
    job_type=one_of(*JOB_TYPES),
    orgs=st.lists(one_of("a", "a", "b", "c", None), min_size=1, max_size=6),
    queue=QUEUE,
    priority=PRIORITY,
    delay=one_of(0, 0, 15, -5),
    key=one_of(None, None, None, "k"),
    release_key=st.booleans(),
    expires=one_of(None, None, 5, 25),
)
DEBOUNCE = step(
    "enqueue",
    job_type=one_of("keyed", "keyed", "keyed", "fair"),
    orgs=st.tuples(one_of("a", "b")),
    queue=QUEUE,
    priority=PRIORITY,
    key=one_of("d", "d", "d", "k"),
    debounce=one_of(2, 15),
    max_wait=one_of(None, 20),
    expires=one_of(None, None, 25),
)

TURN_OVER = step("turn_over", worker=NUMBER, times=one_of(2, 5, 8), verdict=one_of("done", "done", "retry"))
RETRY = step("retry", job=NUMBER, ended=MOSTLY, reset=st.booleans(), delay=one_of(0, 0, 15))
PAUSE_QUEUE = step("pause_queue", queue=QUEUE, paused=MOSTLY)
EVERYDAY = {
    "claim": CLAIM,
    "finish": FINISH,
    "wait": WAIT,
    "retry": RETRY,
    "cancel": step("cancel", job=NUMBER),
    "pause_queue": PAUSE_QUEUE,
    "lose_worker": step("lose_worker", worker=NUMBER),
    "prune": step("prune"),
}
OF_SCHEDULES = {
    "wait_more": WAIT,
    "work": step("wait", seconds=one_of(20, 40), verdict=VERDICT),
    "lead": step("lead", paced=MOSTLY),
    "outage": step("outage", seconds=one_of(35, 12, 70)),
    "backfill": BACKFILL,
    "edit": st.one_of(step("edit", schedule=NUMBER, **{name: values}) for name, values in POLICIES.items()),
    "edit_overlap": step("edit", schedule=NUMBER, overlap=POLICIES["overlap"]),
    "operate": st.one_of(
        step("trigger", schedule=NUMBER),
        step("edit", schedule=NUMBER, paused=st.booleans()),
        step("edit", schedule=NUMBER, queue=QUEUE),
        step("delete", schedule=NUMBER),
        CREATE,
    ),
    "lose_leader": step("stall_leader", replaced=MOSTLY) | step("wake_leader"),
}
LONG_GAP = {"outage": step("outage", seconds=one_of(35, 12, 70, 35, 12, 70, 1100))}
OF_JOBS = {
    "enqueue": ENQUEUE,
    "enqueue_more": ENQUEUE,
    "debounce": DEBOUNCE,
    "turn_over": TURN_OVER,
    "turn_over_more": TURN_OVER,
}
RECORD = step(
    "record", attempt=NUMBER, kind=one_of("signal", "sleep", "step"), seconds=one_of(None, 5, 25), suspend=MOSTLY
)
GATHER = step(
    "record",
    attempt=NUMBER,
    kind=st.just("gather"),
    children=st.lists(st.tuples(one_of("plain", "fragile", "keyed"), one_of(None, None, None, "k")), max_size=3),
    suspend=MOSTLY,
)
OF_WORKFLOWS = {
    "record": RECORD,
    "record_more": RECORD,
    "gather": GATHER,
    "gather_more": GATHER,
    "signal": step("signal", job=NUMBER),
    "restart": step("restart", job=NUMBER),
    "enqueue": ENQUEUE,
    "turn_over": TURN_OVER,
    "wait_more": WAIT,
}

# How many schedules a run starts with, and its kinds of step, of which Hypothesis leaves some out each time.
# A fault takes a few particular steps in a row, and those are rare among all kinds at once.
THEMES = {
    "schedules": (1, EVERYDAY | OF_SCHEDULES | LONG_GAP),
    "claims": (1, EVERYDAY | OF_JOBS),
    "everything": (2, EVERYDAY | OF_SCHEDULES | OF_JOBS),
    "workflows": (1, EVERYDAY | OF_WORKFLOWS),
}


def search(db, theme, examples, on_broken, *, number=0):
    """Run random lists of steps. `on_broken` gets the error and the steps of each that breaks a rule."""
    schedule_count, kinds_of_step = THEMES[theme]

    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.stack = ExitStack()
            self.world = self.stack.enter_context(new_world(db))
            self.error = None

        def take(self, name, arguments):
            if self.error is None:
                try:
                    self.world.do(name, **arguments)
                except BrokenRuleError as error:
                    self.error = error

        @initialize(
            schedules=st.tuples(*[CREATE] * schedule_count), workers=st.lists(START_WORKER, min_size=1, max_size=2)
        )
        def begin(self, schedules, workers):
            # Nothing can be recorded until some jobs run.
            running = [("enqueue", {"orgs": [None] * 3}), ("claim", {})] if theme == "workflows" else []
            for each in (*schedules, *workers, *running):
                self.take(*each)

        def teardown(self):
            with self.stack:
                steps = list(self.world.steps)
                self.take("drain", {})
            if self.error is not None:
                on_broken(self.error, steps)

    for name, strategy in kinds_of_step.items():

        def take(self, drawn):
            self.take(*drawn)

        take.__name__ = name
        setattr(Machine, name, rule(drawn=strategy)(take))

    options = settings(
        max_examples=examples,
        stateful_step_count=30,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        verbosity=Verbosity.quiet,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(number)(Machine), settings=options)


def broken_by(db, steps):
    try:
        replay(db, steps)
    except BrokenRuleError as error:
        return error
    return None


def shrink(db, steps, broken_rule):
    """Drop steps, then arguments, while the same rule breaks. That takes far fewer runs than Hypothesis would."""

    def still_breaks(shorter):
        error = broken_by(db, shorter)
        return error is not None and error.rule == broken_rule

    for size in (4, 1, 1):
        for place in reversed(range(0, len(steps), size)):
            if still_breaks(shorter := steps[:place] + steps[place + size :]):
                steps = shorter
    for place, (name, arguments) in enumerate(steps):
        for argument in () if name in ("edit", "outage") or "debounce" in arguments else arguments:
            fewer = {key: value for key, value in steps[place][1].items() if key != argument}
            if still_breaks(shorter := [*steps[:place], (name, fewer), *steps[place + 1 :]]):
                steps = shorter
    return steps


def describe(db, steps, broken_rule):
    steps = shrink(db, steps, broken_rule)
    return "\n".join([str(broken_by(db, steps)), "Steps for `replay`:", *(f"    {each!r}," for each in steps)])
