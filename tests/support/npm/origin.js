// express.static as it comes, with a log: node origin.js ROOT LOG PORT [CERTIFICATE]
const fs = require("node:fs");
const http = require("node:http");
const https = require("node:https");
const express = require("express");

const [root, log, port, certificate] = process.argv.slice(2);

function logRequest(request, response, next) {
  let size = 0;
  const write = response.write;
  response.write = (chunk, ...rest) => {
    size += chunk.length;
    return write.call(response, chunk, ...rest);
  };
  response.on("close", () => {
    const line = { uri: request.originalUrl, status: response.statusCode, size };
    fs.appendFileSync(log, JSON.stringify({ ...line, range: request.get("Range") }) + "\n");
  });
  next();
}

const app = express().use(logRequest, express.static(root));
const pem = certificate && fs.readFileSync(certificate);
const server = pem ? https.createServer({ key: pem, cert: pem }, app) : http.createServer(app);
server.listen(Number(port), "127.0.0.1");
