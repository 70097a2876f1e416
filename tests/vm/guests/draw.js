// Runs in a guest. Answers a line in /tmp/ask with values from each kind of generator.

"use strict";
const assert = require("assert"), child = require("child_process"), crypto = require("crypto");
const fs = require("fs"), threads = require("worker_threads"), vm = require("vm");

// The worker never returns to its event loop, as in a pool of threads.
function work(shared) {
  for (;;) {
    new Float64Array(shared.buffer)[1] = Math.random();
    Atomics.store(shared, 0, 0);
    Atomics.notify(shared, 0);
    Atomics.wait(shared, 0, 0);
  }
}

async function serve() {
  const shared = new Int32Array(new SharedArrayBuffer(16)), context = vm.createContext();
  const { randomUUID } = await import("crypto");
  async function draw() {
    Atomics.store(shared, 0, 1);
    Atomics.notify(shared, 0);
    while (Atomics.load(shared, 0)) await new Promise((go) => setTimeout(go, 50));
    return {
      fresh: {
        "Math.random": Math.random(),
        worker: new Float64Array(shared.buffer)[1],
        context: vm.runInContext("Math.random()", context),
        "new context": vm.runInNewContext("Math.random()"),
        randomUUID: randomUUID(),
        "webcrypto.randomUUID": crypto.webcrypto.randomUUID(),
        randomInt: crypto.randomInt(2 ** 47),
        "randomInt later": await new Promise((go) => crypto.randomInt(1, 2 ** 47, (_, n) => go(n))),
        randomBytes: crypto.randomBytes(16).toString("hex"),
        getRandomValues: crypto.getRandomValues(new Uint32Array(4)).join(),
      },
      same: { limit: require("v8").getHeapStatistics().heap_size_limit < 200 * 2 ** 20 },
      variable: process.env.WORD ?? null,
    };
  }
  assert.throws(() => crypto.randomInt(5, 5), { code: "ERR_OUT_OF_RANGE" });
  assert.throws(() => crypto.randomUUID(1), { code: "ERR_INVALID_ARG_TYPE" });
  const dice = new Set(Array.from({ length: 300 }, () => crypto.randomInt(-2, 3)));
  assert.deepEqual([...dice].sort((a, b) => a - b), [-2, -1, 0, 1, 2]);
  const mean = Array.from({ length: 10000 }, Math.random).reduce((a, b) => a + b) / 10000;
  assert(Math.abs(mean - 0.5) < 0.03);
  assert(vm.runInContext("Math.random.constructor === Function", context));
  new threads.Worker(__filename, { workerData: shared, env: {} });
  await draw();
  child.execSync("mkfifo /tmp/ask /tmp/answer");
  await fs.promises.readFile("/tmp/ask");
  fs.writeFileSync("/tmp/answer", JSON.stringify(await draw()));
}

if (threads.isMainThread) serve();
else work(threads.workerData);
