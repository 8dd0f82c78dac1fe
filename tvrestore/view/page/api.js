// Requests to the server. Addresses are relative, so each carries the token in the page's own.

export class Refusal extends Error {
  constructor({ error, ...facts }) {
    super(error);
    Object.assign(this, facts);
  }
}

const SUPERSEDED = 409;

async function send(path, options) {
  // An older request may reach the server late, and cancel this one in its turn.
  for (let tries = 5; ; tries--) {
    const response = await fetch(path, options).catch((error) => {
      if (error.name === "AbortError") throw error;
      throw new Refusal({ error: "tvrestore view has stopped; start it again", isUnsent: true });
    });
    if (response.ok) {
      return response.headers.get("Content-Type").startsWith("image/") ? response.blob() : response.json();
    }
    if (response.status !== SUPERSEDED || !tries) throw new Refusal(await response.json());
  }
}

export const get = (path) => send(path);
export const remove = (path) => send(path, { method: "DELETE" });
export const post = (path, body, signal) =>
  send(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body), signal });

/** Gives the key of the server's copy. */
export async function copy(file) {
  try {
    return await send(`copy?name=${encodeURIComponent(file.name)}`, { method: "PUT", body: file });
  } catch (error) {
    if (!error.isUnsent) throw error;
    await get("start"); // If the server still answers, it was the browser that failed.
    throw new Error(`${file.name} cannot be read. If it is a folder, open the pictures in it.`);
  }
}
