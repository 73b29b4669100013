// The ingress's peer: verifies the HMAC, keys the body, and answers after acks=all.
// node server.js HOST:PORT BROKERS TOPIC
import { Buffer } from "node:buffer";
import { createHmac, createSecretKey, timingSafeEqual } from "node:crypto";
import process from "node:process";
import { setTimeout } from "node:timers/promises";
import { Producer, compatibilityPartitioner } from "@platformatic/kafka";
import express from "express";

const [address, brokers, topic] = process.argv.slice(2);
const LINGER_MS = 10;
const MAX_AGE_MS = 3 * 24 * 3600 * 1000;
const secret = createSecretKey(Buffer.from("dev-secret"));

/**
 * @typedef {object} Provider
 * @property {string} header
 * @property {RegExp} layout with the groups `signature` and, if a time is signed, `t`
 * @property {{ separator: string, tickMs: number }} [clock]
 * @property {BufferEncoding} [encoding]
 * @property {import("node:crypto").KeyObject} [key]
 * @property {(body: any) => string} id
 * @property {(body: any) => object} reply
 */

/** @type {Map<string, Provider>} */
const providers = new Map(Object.entries({
  galaxyjoy: {
    header: "gj-signature",
    layout: /^t=(?<t>\d+),v1=(?<signature>.+)$/,
    clock: { separator: ".v1.", tickMs: 1 },
    id: (body) => body.data.id,
    reply: (body) => ({ receivedEvent: body.event_type }),
  },
  gameso: {
    header: "x-webhook-signature",
    layout: /^sha256=(?<signature>.+)$/,
    id: (body) => body.data.order_number,
    reply: () => ({ received: true }),
  },
  carry1st: {
    header: "x-signature",
    layout: /^(?<signature>.+)$/,
    key: createSecretKey(Buffer.from(Buffer.from("dev:dev-secret").toString("base64"))),
    id: (body) => body.reference,
    reply: (body) => body,
  },
  onramp: { header: "signature", layout: /^(?<signature>.+)$/, id: (body) => body.id, reply: () => ({ ok: true }) },
  divit: {
    header: "x-divit-signature",
    layout: /^t=(?<t>\d+),s1=(?<signature>.+)$/,
    clock: { separator: ".", tickMs: 1000 },
    encoding: "base64",
    id: (body) => body.eventData.orderID,
    reply: () => ({}),
  },
}));

/** @type {Producer<string, Buffer, string, string>} */
const producer = new Producer({
  clientId: "express",
  bootstrapBrokers: brokers.split(","),
  partitioner: compatibilityPartitioner,
  acks: -1,
  idempotent: true,
  compression: "lz4",
  serializers: { key: utf8, headerKey: utf8, headerValue: utf8 },
});

/** @param {string} [text] */
function utf8(text) {
  return Buffer.from(text ?? "");
}

/** @typedef {import("@platformatic/kafka").MessageToProduce<string, Buffer, string, string>} Message */
/** @type {{ messages: Message[], stored: Promise<unknown> } | undefined} */
let batch;
/** @type {Promise<unknown>} */
let previous = Promise.resolve();

/**
 * This client sends a request for each call, so messages are gathered as librdkafka's linger.ms would.
 * Its idempotent producer needs one send to end before the next begins.
 * @param {Message} message
 */
function publish(message) {
  if (!batch) {
    /** @type {Message[]} */
    const messages = [];
    const stored = Promise.allSettled([previous, setTimeout(LINGER_MS)]).then(() => {
      batch = undefined;
      return producer.send({ messages });
    });
    batch = { messages, stored };
    previous = stored;
  }
  batch.messages.push(message);
  return batch.stored;
}

/**
 * @param {Provider} provider
 * @param {string} header
 * @param {Buffer} body
 */
function isSigned({ layout, clock, encoding = "hex", key = secret }, header, body) {
  const parts = layout.exec(header)?.groups;
  if (!parts || (clock && Math.abs(Date.now() - Number(parts.t) * clock.tickMs) > MAX_AGE_MS)) return false;
  const hmac = createHmac("sha256", key);
  if (clock) hmac.update(parts.t + clock.separator);
  const claimed = Buffer.from(parts.signature, encoding);
  return claimed.length === 32 && timingSafeEqual(claimed, hmac.update(body).digest());
}

const app = express().disable("x-powered-by").disable("etag");

app.post("/webhooks/:source", express.raw({ type: () => true, limit: "1mb" }), async (request, response) => {
  const { source } = request.params;
  const provider = providers.get(source);
  if (!provider) return response.status(404).json({ error: "unknown source" });
  const signature = request.get(provider.header) ?? "";
  if (!isSigned(provider, signature, request.body)) return response.status(401).json({ error: "bad signature" });

  const body = JSON.parse(request.body.toString());
  const headers = { source, provider: source, received_at: String(Date.now()), [provider.header]: signature };
  await publish({ topic, key: `${source}:${provider.id(body)}`, value: request.body, headers });
  return response.json(provider.reply(body));
});

const [host, port] = address.split(":");
app.listen(Number(port), host, 4096).keepAliveTimeout = 75_000;
