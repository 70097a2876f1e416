// An Express application. make-image describes the requests.

"use strict";
const crypto = require("crypto"), fs = require("fs"), vm = require("vm");
const { Worker } = require("worker_threads");
const express = require("express");

const SECRET = "/run/secrets/token";
const context = vm.createContext();
const worker = new Worker(`
  const { parentPort } = require("worker_threads");
  parentPort.on("message", () => parentPort.postMessage(Math.random()));
  parentPort.postMessage("ready");
`, { eval: true });
const waiting = []; // for the worker's answers, which come in order

const sources = {
  "Math.random": () => Math.random(),
  "crypto.randomUUID": () => crypto.randomUUID(),
  "crypto.randomBytes": () => crypto.randomBytes(16).toString("hex"),
  "crypto.randomInt": () => crypto.randomInt(2 ** 48 - 1),
  "crypto.getRandomValues": () => crypto.getRandomValues(Buffer.alloc(16)).toString("hex"),
  "webcrypto.randomUUID": () => crypto.webcrypto.randomUUID(),
  "crypto.generateKeyPairSync": () => crypto.generateKeyPairSync("ed25519").publicKey
    .export({ type: "spki", format: "der" }).subarray(-32).toString("hex"),
  "worker Math.random": () => new Promise((resolve) => {
    waiting.push(resolve);
    worker.postMessage("draw");
  }),
  "context Math.random": () => vm.runInContext("Math.random()", context),
  "new context Math.random": () => vm.runInNewContext("Math.random()"),
};

const app = express();

app.get("/health", (request, response) => response.send("fine\n"));

app.get("/random", async (request, response) => {
  const values = {};
  for (const [name, draw] of Object.entries(sources))
    values[name] = String(await draw());
  response.json(values);
});

app.get("/facts", (request, response) => response.json({
  pid: process.pid,
  variable: process.env.WORD ?? null,
  secret: fs.existsSync(SECRET) ? fs.readFileSync(SECRET, "utf8") : null,
  customized: globalThis.customized ?? false,
}));

// A snapshot of a server that listens then has the worker running too.
worker.once("message", () => {
  worker.on("message", (value) => waiting.shift()(value));
  app.listen(8080);
});
