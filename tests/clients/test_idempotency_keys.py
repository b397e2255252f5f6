import random
import threading
from concurrent.futures import ThreadPoolExecutor

from tickwell import Client, NewJob

COUNT = "select count(*) from tickwell.job_queue"


def test_a_key_outlasts_its_job_unless_it_is_released(app, work, db):
    app.job(name="t")(lambda: None)
    client = app.client
    kept = client.enqueue("t", idempotency_key="kept")
    freed = client.enqueue("t", idempotency_key="freed", release_key=True)
    assert client.enqueue("t", idempotency_key="freed") == (freed.id, False)
    work()
    assert client.enqueue("t", idempotency_key="kept") == (kept.id, False)
    assert db.value("select tickwell.enqueue('t', '{}', idempotency_key => 'kept')") == kept.id
    assert client.enqueue("t", idempotency_key="freed").created


def test_of_concurrent_calls_with_one_key_exactly_one_creates_the_job(client):
    with ThreadPoolExecutor(16) as pool:
        answers = list(pool.map(lambda _: client.enqueue("t", idempotency_key="k"), range(64)))
    assert len({answer.id for answer in answers}) == 1
    assert sum(answer.created for answer in answers) == 1


def test_32_clients_share_10_keys_while_jobs_finish_and_are_pruned(dsn, db):
    stop = threading.Event()
    pruned = []

    def churn():
        while not stop.is_set():
            db.execute("update tickwell.job_queue set status = 'done', finished_at = now() where finished_at is null")
            pruned.extend(db.column("delete from tickwell.job_queue where status = 'done' returning id"))

    def enqueue(seed):
        chance, answers = random.Random(seed), []
        with Client(dsn) as client:
            for _ in range(25):
                keys = [f"k{n}" for n in chance.sample(range(10), chance.choice([1, 4]))]
                answers += zip(keys, client.enqueue_many(NewJob("t", idempotency_key=key) for key in keys), strict=True)
        return answers

    with ThreadPoolExecutor(33) as pool:
        churning = pool.submit(churn)
        try:
            answers = [answer for batch in pool.map(enqueue, range(32)) for answer in batch]
        finally:
            stop.set()
        churning.result()

    existed = sorted(pruned + db.column("select id from tickwell.job_queue"))
    assert len(existed) > 10
    assert sorted(job.id for _, job in answers if job.created) == existed
    assert len({(key, job.id) for key, job in answers}) == len(existed)


def test_overlapping_keyed_batches_in_opposite_orders_do_not_deadlock(client, db):
    with ThreadPoolExecutor(2) as pool:
        for round in range(8):
            jobs = [NewJob("t", idempotency_key=f"{round}:{n}") for n in range(400)]
            forward, backward = pool.map(client.enqueue_many, (jobs, jobs[::-1]))
            assert [job.id for job in forward] == [job.id for job in reversed(backward)]
    assert db.value(COUNT) == 8 * 400
