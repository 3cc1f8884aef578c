// Buffers from malloc, the thread pool, workers, and WebAssembly's large reservations at random addresses.
const { createHash } = require('crypto');
const { promisify } = require('util');
const { Worker, isMainThread, parentPort, workerData } = require('worker_threads');
const zlib = require('zlib');

async function digest(seed) {
  const memories = Array.from({ length: 4 }, () => new WebAssembly.Memory({ initial: 1 }));
  const buffers = Array.from({ length: 300 }, (_, i) => Buffer.alloc((i * 7919) % 90000, i + seed));
  const packed = await promisify(zlib.gzip)(Buffer.concat(buffers), { level: 1 });
  return memories.length + ' ' + createHash('sha256').update(zlib.gunzipSync(packed)).digest('hex');
}

if (isMainThread) {
  const inWorker = (seed) => new Promise((done) => new Worker(__filename, { workerData: seed }).on('message', done));
  Promise.all([digest(0), inWorker(1), inWorker(2)]).then((lines) => console.log(lines.join('\n')));
} else {
  digest(workerData).then((line) => parentPort.postMessage(line));
}
