// Talkers in a room, on WebAssembly: float32 microphones on stdin, float32 talkers on stdout.
//   node room_web.mjs room.onnx MICROPHONES TALKERS RATE < in.raw > out.raw
import { readFileSync } from "node:fs";
import * as ort from "onnxruntime-web";

const [path, ...numbers] = process.argv.slice(2);
const [microphones, talkers, rate] = numbers.map(Number);
ort.env.wasm.numThreads = 1;
const session = await ort.InferenceSession.create(readFileSync(path), { logSeverityLevel: 3 });
const settings = {
  n_sources: new ort.Tensor("int64", [BigInt(talkers)], [1]),
  sample_rate: new ort.Tensor("float32", [rate], [1]),
};

let state = new ort.Tensor("float32", new Float32Array(0), [0]);
let waiting = Buffer.alloc(0);
for await (const arrived of process.stdin) {
  waiting = Buffer.concat([waiting, arrived]);
  const rows = Math.floor(waiting.length / (4 * microphones));
  if (rows === 0) continue;
  const bytes = Uint8Array.from(waiting.subarray(0, 4 * microphones * rows));
  waiting = waiting.subarray(bytes.length);
  const x = new ort.Tensor("float32", new Float32Array(bytes.buffer), [rows, microphones]);
  const { y, next_state } = await session.run({ x, state, ...settings }, ["y", "next_state"]);
  state = next_state;
  process.stdout.write(Buffer.from(y.data.buffer, y.data.byteOffset, y.data.byteLength));
}
