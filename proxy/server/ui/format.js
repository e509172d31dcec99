// Numbers and lists as text.

export function duration(seconds) {
  if (seconds === null) {
    return "–";
  }
  if (seconds < 1) {
    return `${Math.round(seconds * 1000)} ms`;
  }
  if (seconds < 60) {
    return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  }
  const minutes = Math.floor(seconds / 60);
  const rest = Math.floor(seconds % 60);
  return minutes >= 60
    ? `${Math.floor(minutes / 60)} h ${minutes % 60} min`
    : `${minutes} min${rest ? ` ${rest} s` : ""}`;
}

export function size(bytes) {
  if (bytes === null) {
    return "–";
  }
  if (bytes < 2 ** 20) {
    return `${Math.ceil(bytes / 2 ** 10)} KiB`;
  }
  return bytes < 2 ** 30
    ? `${Math.round(bytes / 2 ** 20)} MiB`
    : `${(bytes / 2 ** 30).toFixed(1)} GiB`;
}

export const count = (number) => number?.toLocaleString() ?? "–";
export const percent = (share) => `${(100 * share).toFixed(2)}%`;
export const dotted = (...parts) => parts.flat().filter(Boolean).join(" · ");

export const memoryOn = (devices) =>
  Object.entries(devices).map(
    ([device, bytes]) => bytes && `${size(bytes)} ${device.toUpperCase()}`,
  );
