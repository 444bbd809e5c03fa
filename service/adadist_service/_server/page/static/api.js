// Requests to the server. The key lives in this module's memory and nowhere else.

const RETRIES = 2;
const LONGEST_WAIT = 10; // seconds
const BUSY = { 429: "The server limits how often a client may ask", 503: "The server cannot answer just now" };

// Without the user name and password that the page's own address may hold.
const base = location.origin + location.pathname;
let key = "";

/** `message` is a sentence for people. `code` is the server's name for the error, if it gave one. */
export class ApiError extends Error {
  constructor(message, code) {
    super(message);
    this.code = code;
  }
}

export function setKey(value) {
  key = value;
}

export const hasKey = () => key !== "";

/** Keeps the digits of an integer that a double would round, where the browser can. */
function keepDigits(name, value, context) {
  const rounded = Number.isInteger(value) && !Number.isSafeInteger(value) && name !== "distance";
  return rounded && context?.source && JSON.rawJSON ? JSON.rawJSON(context.source) : value;
}

function parsed(text, reviver) {
  try {
    return JSON.parse(text, reviver);
  } catch {
    return null;
  }
}

function refusal(response, problem, wait) {
  const { status } = response;
  const cause = typeof problem?.detail === "string" ? problem.detail : `HTTP status ${status}`;
  if (status in BUSY) return new ApiError(`${BUSY[status]} (${cause}). Try again in ${wait} s.`, problem?.code);
  if (!problem?.code) return new ApiError(`The answer did not come from adadist (${cause}). Check the proxy in front of it.`);
  if (status >= 500) return new ApiError(`The server failed. Its log has the cause under ${problem.request_id}.`, problem.code);
  return new ApiError(`The server refused the request: ${cause}`, problem.code);
}

async function exchange(url, body, signal) {
  const headers = { ...(key && { "api-key": key }), ...(body && { "content-type": "application/json" }) };
  try {
    const response = await fetch(url, { method: body ? "POST" : "GET", headers, body, signal });
    return [response, await response.text()];
  } catch {
    signal?.throwIfAborted();
    throw new ApiError("The server cannot be reached. Check that it is running, then try again.");
  }
}

/**
 * A GET, or with `body` a POST. Returns the answer, the request as sent, and the milliseconds it took.
 * `onWait` is told of each pause before a refused request is sent again.
 */
export async function request(path, { body, signal, onWait } = {}) {
  const url = new URL(path, base).href;
  for (let attempt = 0; ; attempt++) {
    const began = performance.now();
    const [response, text] = await exchange(url, body, signal);
    signal?.throwIfAborted();
    const ms = performance.now() - began;
    const answer = parsed(text, path === "v1/search" ? keepDigits : undefined);
    if (response.ok && answer) return { answer, url, body, ms };
    const wait = Number(response.headers.get("retry-after")) || 1;
    if (!(response.status in BUSY) || attempt === RETRIES || wait > LONGEST_WAIT) throw refusal(response, answer, wait);
    onWait?.(`The server is busy. Trying again in ${wait} s…`);
    await new Promise((resolve) => setTimeout(resolve, 1000 * wait));
  }
}
