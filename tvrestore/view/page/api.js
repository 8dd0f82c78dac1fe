// Requests to the server. Addresses are relative, so each carries the token in the page's own.

export class Refusal extends Error {
  constructor({ error, exists }) {
    super(error);
    this.exists = exists;
  }
}

const SUPERSEDED = 409;

async function send(path, options) {
  // An older request may reach the server late, and cancel this one in its turn.
  for (let tries = 3; ; tries--) {
    const response = await fetch(path, options).catch((error) => {
      if (error.name === "AbortError") throw error;
      throw new Refusal({ error: "tvrestore view has stopped; start it again" });
    });
    if (response.ok) {
      return response.headers.get("Content-Type").startsWith("image/") ? response.blob() : response.json();
    }
    if (response.status !== SUPERSEDED || !tries) throw new Refusal(await response.json());
  }
}

export const get = (path) => send(path);
export const remove = (path) => send(path, { method: "DELETE" });
export const upload = (role, file) =>
  send(`${role}?name=${encodeURIComponent(file.name)}`, { method: "PUT", body: file });
export const post = (path, body, signal) =>
  send(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body), signal });
export const tile = (look) => get(`tile?look=${encodeURIComponent(JSON.stringify(look))}`);

/** Work of one kind, of which only the newest goes on. */
export class Newest {
  #controller = new AbortController();

  begin() {
    this.#controller.abort();
    this.#controller = new AbortController();
    return this.#controller.signal;
  }
}
