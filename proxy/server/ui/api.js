// Calls to the server. Streams go through fetch too, since EventSource cannot send a key.

const STORED_KEY = "swapyard-key";

export const key = {
  get: () => sessionStorage.getItem(STORED_KEY),
  set: (value) => sessionStorage.setItem(STORED_KEY, value),
  forget: () => sessionStorage.removeItem(STORED_KEY),
};

export async function call(method, path, { body, signal } = {}) {
  const headers = { "X-Swapyard-Dashboard": "1" };
  // A header holds bytes, so a key goes as its UTF-8.
  if (key.get()) {
    headers["x-api-key"] = String.fromCharCode(...new TextEncoder().encode(key.get()));
  }
  // Relative, so that it works under any prefix of a reverse proxy.
  const response = await fetch(`.${path}`, {
    method,
    headers,
    signal,
    body: body && JSON.stringify(body),
  });
  if (response.ok) {
    return response;
  }
  const { error } = await response.json().catch(() => ({}));
  throw Object.assign(new Error(error?.message ?? `HTTP ${response.status}`), {
    status: response.status,
    code: error?.code,
  });
}

export const get = async (path, signal) => (await call("GET", path, { signal })).json();

export async function* pieces(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    yield read.value;
  }
}

export async function* lines(response) {
  let rest = "";
  for await (const piece of pieces(response)) {
    const whole = (rest + piece).split(/\r?\n/);
    rest = whole.pop();
    yield* whole;
  }
}

export async function* events(response) {
  let name = "";
  for await (const line of lines(response)) {
    if (line.startsWith("event:")) {
      name = line.slice(6).trim();
    } else if (/^data: ?\{/.test(line)) {
      yield [name, JSON.parse(line.slice(5))];
    }
  }
}

// Makes a function that runs `work`. Calls that come meanwhile lead to one more run, afterwards.
export function oneAtATime(work, onError) {
  let isRunning = false;
  let isDue = false;
  return async () => {
    isDue = true;
    while (isDue && !isRunning) {
      isDue = false;
      isRunning = true;
      await work().catch(onError);
      isRunning = false;
    }
  };
}

// Runs `work` again whenever it ends, until the function that this returns is called.
export function keepRunning(work, onError) {
  const controller = new AbortController();
  (async () => {
    while (!controller.signal.aborted) {
      await work(controller.signal).catch((error) => controller.signal.aborted || onError(error));
      await new Promise((resolve) => setTimeout(resolve, 1500));
    }
  })();
  return () => controller.abort();
}
