// Questions to the server.

/** The server's objection, with a message for each field at fault. */
export class Refusal extends Error {
  constructor({ error, fields }) {
    super(error);
    this.fields = fields ?? {};
  }
}

async function post(path, question, signal) {
  const headers = { "Content-Type": "application/json" };
  const response = await fetch(`api/${path}`, { method: "POST", headers, body: JSON.stringify(question), signal });
  if (response.ok) return response;
  const isJson = response.headers.get("Content-Type") === "application/json";
  throw new Refusal(isJson ? await response.json() : { error: await response.text() });
}

/** The reply has a line of JSON for each report of progress, and a last one for the outcome. */
export async function ask(name, question, { signal, onProgress } = {}) {
  const reader = (await post(name, question, signal)).body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  let outcome;
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    for (const line of lines.map((each) => JSON.parse(each))) {
      if (line.progress) onProgress?.(line.progress);
      else outcome = line;
    }
  }
  if (!outcome) throw new TypeError("the reply was cut short");
  if (!outcome.answer) throw new Refusal(outcome);
  return outcome.answer;
}

export const scenarioNames = async () => (await (await fetch("api/scenarios")).json()).names;
export const scenarioText = async (question) => (await post("download/scenario", question)).text();

export async function download(kind, question) {
  const response = await post(`download/${kind}`, question);
  const link = document.createElement("a");
  link.download = decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]);
  link.href = URL.createObjectURL(await response.blob());
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
