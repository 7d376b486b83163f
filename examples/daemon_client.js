// Feeds a daemon that serves daemon_contract.toml, changes its price, and prints the published iterate.
//   npm install zeromq
//   node daemon_client.js [CONTROL_ENDPOINT]
const { randomUUID } = require("node:crypto");
const { Request, Subscriber } = require("zeromq");

const control = process.argv[2] ?? "tcp://127.0.0.1:7450";

// A REQ socket that got no answer is stuck, so each attempt has its own.
async function request(message, ...frames) {
  for (let attempt = 0; attempt < 5; attempt++) {
    const socket = new Request({ receiveTimeout: 10000, linger: 0 });
    socket.connect(control);
    try {
      await socket.send([JSON.stringify(message), ...frames]);
      const answer = JSON.parse(await socket.receive());
      if (answer.ok) return answer;
      if (!["busy", "storage", "stopping"].includes(answer.code)) throw new Error(answer.error);
      await new Promise((resolve) => setTimeout(resolve, 1000));
    } catch (error) {
      if (error.code !== "EAGAIN") throw error;
    } finally {
      socket.close();
    }
  }
  throw new Error(`the daemon at ${control} did not take the request`);
}

function block(columns, rows) {
  const header = Buffer.from(JSON.stringify({ columns }));
  const length = Buffer.alloc(4);
  length.writeUInt32LE(header.length);
  const values = Buffer.from(Float64Array.from(rows.flat()).buffer);
  return Buffer.concat([Buffer.from("QGR1"), length, header, values]);
}

async function main() {
  const source = randomUUID();
  const usage = Array.from({ length: 1000 }, (_, index) => (index * 37) % 100);
  await request({ op: "records", source, seq: 1, records: usage.map((value) => ({ usage: value })) });
  const { revision } = await request({ op: "update", parameters: { price: 2 } });
  await request({ op: "records", source, seq: 2 }, block(["usage"], usage.map((value) => [value])));

  const { result, daemon } = await request({ op: "status" });
  const subscriber = new Subscriber({ receiveTimeout: 10000 });
  subscriber.connect(daemon.publish);
  subscriber.subscribe("iterate");
  for await (const [, payload] of subscriber) {
    const published = JSON.parse(payload);
    if (published.revision >= revision && published.sequence >= result.sequence) {
      console.log(JSON.stringify(published));
      break;
    }
  }
  subscriber.close();
}

main().catch((error) => {
  console.error(error.message);
  process.exit(1);
});
