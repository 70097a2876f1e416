// A Node.js service: indexes some documents, and searches them. serve.py describes the requests.

// Packages: nodejs

"use strict";
const crypto = require("crypto"), fs = require("fs"), http = require("http");

const SEEDS = 100, ANSWERS = `${__dirname}/answers.json`;

function run(seed) {
  let state = seed + 1;
  const below = (limit) => (state = (state * 48271) % 2147483647) % limit;
  const word = () => (below(40) * below(40)).toString(36);
  const texts = Array.from({ length: 100 + below(100) }, () =>
    Array.from({ length: 30 }, word).join(" "));
  const index = new Map();
  texts.forEach((text, id) => {
    for (const term of text.match(/\w+/g))
      index.set(term, (index.get(term) ?? new Set()).add(id));
  });
  const found = Array.from({ length: 20 }, word).map((term) => [term, [...(index.get(term) ?? [])]]);
  return crypto.createHash("md5").update(JSON.stringify(found)).digest("hex");
}

function serve(expected) {
  http.createServer((request, response) => {
    const url = new URL(request.url, "http://localhost"), seed = url.searchParams.get("seed") ?? "0";
    const reply = (status, body) => {
      response.writeHead(status, { "Content-Type": "application/json" });
      response.end(JSON.stringify(body) + "\n");
    };
    if (!["/run", "/health"].includes(url.pathname) || !/^\d+$/.test(seed) || !expected[seed])
      return reply(404, { error: `ask for /run?seed=N, with N below ${SEEDS}` });
    const digest = run(Number(seed));
    if (digest !== expected[seed])
      return reply(500, { error: `got ${digest}, and not ${expected[seed]}` });
    return reply(200, { function: "search", seed, digest });
  }).listen(8080);
}

if (process.argv.includes("--answers"))
  fs.writeFileSync(ANSWERS, JSON.stringify(Array.from({ length: SEEDS }, (_, seed) => run(seed))));
else
  serve(JSON.parse(fs.readFileSync(ANSWERS)));
