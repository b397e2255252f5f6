// 24 at once, a local queue of 2000, and no batch delays. The commands are those of protocol.py.
const { Logger, makeWorkerUtils, parseCronItems, run } = require("graphile-worker");

const [command, ...numbers] = process.env.BENCH_TASK.split(" ");
const [count, argument] = numbers.map(Number);
const options = { connectionString: process.env.DATABASE_URL, logger: new Logger(() => () => {}) };
const now = () => (performance.timeOrigin + performance.now()) / 1000;

const delays = [];
function started(due) {
  if (delays.push(now() - due) === count) console.log(JSON.stringify(delays.slice(0, 2000)));
}

async function produce(utils) {
  await utils.addJob("noop", { due: now() });
  const begun = now();
  for (let done = 1; done < count; done += argument ?? 1) {
    if (command === "trickle") {
      await new Promise((resolve) => setTimeout(resolve, 25));
      await utils.addJob("noop", { due: now() });
    } else if (argument === 1) {
      await utils.addJob("noop", { due: 0 });
    } else {
      await utils.addJobs(Array.from({ length: Math.min(argument, count - done) }, () => ({ identifier: "noop", payload: { due: 0 } })));
    }
  }
  console.log((count - 1) / (now() - begun));
}

async function work() {
  const instant = new Date(argument * 1000);
  const match = `${instant.getUTCMinutes()} ${instant.getUTCHours()} * * *`;
  const items = Array.from({ length: command === "burst" ? count : 0 }, (_, n) => ({ task: "tick", match, identifier: `s${n}` }));
  const worker = { concurrentJobs: 24, maxPoolSize: 25, localQueue: { size: 2000 }, completeJobBatchDelay: 0, failJobBatchDelay: 0 };
  const taskList = { noop: async (payload) => started(payload.due), tick: async () => started(argument) };
  for (let n = 1; n < Number(process.env.BENCH_TYPES ?? 1); n++) taskList[`other${n}`] = taskList.noop;
  await run({ ...options, taskList, parsedCronItems: parseCronItems(items), preset: process.env.BENCH_DEFAULTS ? {} : { worker } });
}

async function main() {
  if (command === "work" || command === "burst") return work();
  const utils = await makeWorkerUtils(options);
  await (command === "setup" ? utils.migrate() : produce(utils));
  await utils.release();
}

main();
