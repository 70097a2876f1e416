// Each thread of Node.js loads this, through NODE_OPTIONS. It takes the place of what Node keeps and
// no call can reseed: the state of Math.random, and the caches behind randomUUID and randomInt.
// node.c reseeds OpenSSL, from which all else is drawn. Its syntax is what Node.js 8 can read.

"use strict";
const crypto = require("crypto"), fs = require("fs"), vm = require("vm");

const VARIABLES = "/.thaw/variables";

const withOurs = (options) => `--require ${__filename} ${options}`;

// Replaces a method with what `make` gives for it, under the same name and length.
function wrap(owner, name, make) {
  const original = owner && owner[name];
  if (typeof original !== "function") return;
  owner[name] = Object.defineProperties(make(original), {
    name: { value: original.name },
    length: { value: original.length },
  });
}

// xoshiro128**, by Blackman and Vigna. The mailbox is a flag, and then a seed.
function makeRandom(mailbox) {
  const state = new Int32Array(4);
  const rotate = (word, bits) => (word << bits) | (word >>> (32 - bits));
  function next() {
    const result = Math.imul(rotate(Math.imul(state[1], 5), 7), 9), shifted = state[1] << 9;
    state[2] ^= state[0];
    state[3] ^= state[1];
    state[1] ^= state[2];
    state[0] ^= state[3];
    state[2] ^= shifted;
    state[3] = rotate(state[3], 11);
    return result;
  }
  return function random() {
    if (mailbox[0]) {
      mailbox[0] = 0;
      for (let i = 0; i < 4; i++) state[i] = mailbox[i + 1];
    }
    return ((next() >>> 5) * 2 ** 26 + (next() >>> 6)) / 2 ** 53;
  };
}

// A context has a Math of its own. Its function is made inside it, and so leads nowhere outside.
function equipContexts(random) {
  const equipped = new WeakSet(), run = vm.Script.prototype.runInContext;
  let script;
  function equip(context) {
    if (equipped.has(context)) return context;
    equipped.add(context);
    script = script || new vm.Script(`(draw) => {
      "use strict";
      if (String(Math.random).includes("[native code]"))
        Math.random = { random: () => draw() }.random;
    }`);
    try {
      run.call(script, context)(random);
    } catch (error) {} // its owner has frozen or removed Math
    return context;
  }
  wrap(vm, "createContext", (create) => (...rest) => equip(create(...rest)));
  wrap(vm.Script.prototype, "runInContext", () => function (context, ...rest) {
    if (Object(context) === context && vm.isContext(context)) equip(context);
    return run.call(this, context, ...rest);
  });
}

function drawBelow(range) {
  for (;;) {
    const value = crypto.randomBytes(6).readUIntBE(0, 6);
    if (value < 2 ** 48 - (2 ** 48 % range)) return value % range;
  }
}

// Node's own functions still check the arguments.
function bypassCaches() {
  const uncached = (draw) => (options) => {
    if (options !== undefined) draw(options);
    return draw({ disableEntropyCache: true });
  };
  wrap(crypto, "randomUUID", uncached);
  wrap(crypto, "randomUUIDv7", uncached);
  const { randomUUID, webcrypto } = crypto;
  const owner = webcrypto && [webcrypto, Object.getPrototypeOf(webcrypto)].find(
    (object) => Object.getOwnPropertyNames(object).includes("randomUUID"));
  wrap(owner, "randomUUID", () => () => randomUUID());
  wrap(crypto, "randomInt", (randomInt) => (...given) => {
    const callback = given.find((argument) => typeof argument === "function");
    const [min, max] = typeof given[1] === "number" ? given : [0, given[0]];
    const draw = () => min + drawBelow(max - min);
    const answer = (error) => (error ? callback(error) : callback(undefined, draw()));
    randomInt(...given.map((argument) => (callback && argument === callback ? answer : argument)));
    return callback ? undefined : draw();
  });
}

// A worker loads this through the NODE_OPTIONS of its own environment, if it is given one.
function equipWorkers() {
  const threads = require("worker_threads");
  threads.Worker = new Proxy(threads.Worker, {
    construct(Worker, [file, options], target) {
      if (options && options.env && typeof options.env === "object") {
        const env = { ...options.env, NODE_OPTIONS: withOurs(options.env.NODE_OPTIONS || "") };
        options = Object.create(options, { env: { value: env } });
      }
      return Reflect.construct(Worker, [file, options], target);
    },
  });
}

// The agent adds to the file before any input comes, so this is the first event that is handled.
function followVariables() {
  let known = fs.statSync(VARIABLES).size;
  fs.watch(VARIABLES, { persistent: false }, () => {
    const all = fs.readFileSync(VARIABLES), end = all.lastIndexOf(0) + 1;
    for (const text of all.toString("utf8", known, end).split("\0").slice(0, -1)) {
      const [, name, value] = /^e([^=]*)=([^]*)$/.exec(text);
      process.env[name] = name === "NODE_OPTIONS" ? withOurs(value) : value;
    }
    known = end;
  });
}

// A program that allows no addon runs as it would have, and `thaw build` warns of it.
function loadMailbox() {
  const addon = { exports: {} };
  try {
    process.dlopen(addon, `${__dirname}/node.so`);
  } catch (error) {}
  return addon.exports.byteLength ? new Int32Array(addon.exports) : null;
}

const mailbox = loadMailbox();
if (mailbox) {
  if (!process.execArgv.some((option) => /^--random[-_]seed/.test(option))) {
    Math.random = makeRandom(mailbox);
    equipContexts(Math.random);
  }
  bypassCaches();
  if (parseInt(process.versions.node) >= 14) {
    equipWorkers();
    require("module").syncBuiltinESMExports();
  }
}
try {
  followVariables();
} catch (error) {
  process.emitWarning(`thaw cannot pass a clone's variables to this process: ${error.message}`);
}
