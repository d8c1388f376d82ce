// Talkers in a room, on WebAssembly: float32 microphones on stdin, float32 talkers on stdout.
//   node room_web.mjs room.onnx MICROPHONES < in.raw > out.raw
// onnxruntime-web takes no optional inputs, so export the file with its --sources and --rate.
import { readFileSync } from "node:fs";
import * as ort from "onnxruntime-web";

const path = process.argv[2];
const microphones = Number(process.argv[3]);
ort.env.wasm.numThreads = 1;
const session = await ort.InferenceSession.create(readFileSync(path), { logSeverityLevel: 3 });

let state = new ort.Tensor("float32", new Float32Array(0), [0]);
let waiting = Buffer.alloc(0);
for await (const arrived of process.stdin) {
  waiting = Buffer.concat([waiting, arrived]);
  const rows = Math.floor(waiting.length / (4 * microphones));
  if (rows === 0) continue;
  const bytes = Uint8Array.from(waiting.subarray(0, 4 * microphones * rows));
  waiting = waiting.subarray(bytes.length);
  const x = new ort.Tensor("float32", new Float32Array(bytes.buffer), [rows, microphones]);
  const { y, next_state } = await session.run({ x, state }, ["y", "next_state"]);
  state = next_state;
  process.stdout.write(Buffer.from(y.data.buffer, y.data.byteOffset, y.data.byteLength));
}
