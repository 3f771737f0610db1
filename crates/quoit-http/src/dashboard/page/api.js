// The page's only way to the server. Paths are relative, so a proxy may mount it anywhere.

async function call(path, options) {
  const response = await fetch(path, options).catch(() => {
    throw new Error("the node does not answer");
  });
  if (response.ok) return response.status === 204 ? null : response.text();
  const answer = await response.json().catch(() => ({}));
  throw new Error(answer.message ?? `the node answered ${response.status}`);
}

/** Parameters without a value are left out. */
export async function get(path, parameters = {}, reviver = undefined) {
  const given = Object.entries(parameters).filter(([, value]) => value !== undefined);
  return JSON.parse(await call(`${path}?${new URLSearchParams(given)}`), reviver);
}

export async function post(path, body) {
  return JSON.parse(await call(path, { method: "POST", body: JSON.stringify(body) }));
}
