// A Node server. /report/N builds a JSON export, compresses it and keeps a preview; /status/N is a small reply.
const crypto = require('node:crypto');
const http = require('node:http');
const { promisify } = require('node:util');
const zlib = require('node:zlib');

const gzip = promisify(zlib.gzip);
const gunzip = promisify(zlib.gunzip);
const previews = new Map();

function orders(number, count) {
  return Array.from({ length: count }, (_, id) => ({
    id,
    customer: `customer ${(id * 7919 + number) % 10000}`,
    cents: (id * 31 + number) % 9973,
    note: 'leave at the door; '.repeat(1 + ((id + number) % 30)),
  }));
}

async function report(number) {
  const document = Buffer.from(JSON.stringify(orders(number, 500 + ((number * 1237) % 6000))));
  const archive = await gzip(document, { level: 1 });
  const checked = await gunzip(archive);
  const total = JSON.parse(checked).reduce((sum, order) => sum + order.cents, 0);
  previews.set(number % 100, Buffer.from(archive.subarray(0, 8000)));
  return { total, digest: crypto.createHash('sha1').update(checked).digest('hex'), data: archive.toString('base64') };
}

async function status(number) {
  return (await gzip(JSON.stringify(orders(number, 10)))).toString('base64');
}

http
  .createServer(async (request, response) => {
    const [, job, number] = request.url.split('/');
    response.end(JSON.stringify(await { report, status }[job](Number(number))));
  })
  .listen(process.env.SOCKET);
