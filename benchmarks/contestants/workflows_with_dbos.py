"""Five steps, with the settings of with_dbos.py."""

import threading

from dbos import DBOS, DBOSClient
from protocol import COMMAND, COUNT, DSN, started


@DBOS.step()
def add_one(number: int) -> int:
    return number + 1


@DBOS.workflow(name="five_steps")
def five_steps():
    started(0)
    number = 0
    for _ in range(5):
        number = add_one(number)
    return number


quiet = {"log_level": "ERROR", "enable_otlp": False, "auto_upgrade": False}
DBOS(config={"name": "bench", "system_database_url": DSN, "max_executor_threads": 16, **quiet})
if COMMAND == "enqueue":
    client = DBOSClient(system_database_url=DSN)
    for _ in range(COUNT):
        client.enqueue({"queue_name": "bench", "workflow_name": "five_steps"})
    client.destroy()
else:
    DBOS.launch()
    DBOS.register_queue("bench", polling_interval_sec=0.01)
    if COMMAND != "setup":
        threading.Event().wait()
    DBOS.destroy()
