// Separate a mixture on WebAssembly: node onnxruntime_web.mjs MODEL.onnx
import { readFileSync } from "node:fs";
import * as ort from "onnxruntime-web";

ort.env.wasm.numThreads = 1;
const model = readFileSync(process.argv[2]); // in a browser, give its URL
const session = await ort.InferenceSession.create(model, { logSeverityLevel: 3 });

const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const mixing = [[1, 0.7, -0.9], [0.6, 1, 0.4], [0.8, -0.5, 1]];
let seed = 1;
const uniform = () => (seed = (seed * 48271) % 2147483647) / 2 ** 30 - 1;
const sources = Array.from({ length: 4000 }, () => [uniform(), uniform(), uniform()]);

let state = new ort.Tensor("float32", new Float32Array(0), [0]);
const outputs = [];
for (let at = 0; at < sources.length; at += 100) {
  const samples = sources.slice(at, at + 100).flatMap((s) => mixing.map((row) => dot(row, s)));
  const x = new ort.Tensor("float32", samples, [100, 3]);
  const result = await session.run({ x, state }, ["y", "next_state"]);
  state = result.next_state;
  outputs.push(...result.y.data);
}

const late = (values, k) => values.filter((_, i) => i >= 6000 && i % 3 === k);
const match = (a, b) => Math.abs(dot(a, b)) / Math.sqrt(dot(a, a) * dot(b, b));
const each = (f) => [0, 1, 2].map(f);
const best = (k) => Math.max(...each((j) => match(late(sources.flat(), k), late(outputs, j))));
console.log("Each source's correlation with its output:", ...each((k) => best(k).toFixed(4)));
