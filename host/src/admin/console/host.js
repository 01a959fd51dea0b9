// Talks to the admin API.

import { notify } from "./dom.js";

export class Unauthorised extends Error {}

/**
 * @param {string} method
 * @param {string} path
 * @param {BodyInit} [body]
 * @returns {Promise<any>}
 */
export async function call(method, path, body) {
  const headers = { authorization: `Bearer ${sessionStorage.getItem("token") ?? ""}` };
  const response = await fetch(path, { method, headers, body });
  const reply = await response.json();
  if (response.ok) return reply;
  throw response.status === 401 ? new Unauthorised() : new Error(`${reply.error.kind}: ${reply.error.message}`);
}

/** @param {unknown} error */
export const cause = (error) => (error instanceof Error ? error.message : String(error));

/**
 * Makes a change, and says what came of it.
 * @param {string} done
 * @param {Parameters<typeof call>} request
 */
export async function change(done, ...request) {
  notify("Working…", "");
  try {
    await call(...request);
    notify(done, "good");
  } catch (error) {
    notify(cause(error), "bad");
  }
  dispatchEvent(new Event("changed"));
}
