// The images that go with the playground's next message, as data URLs.

import { byId, h, on, show } from "./dom.js";
import { size } from "./format.js";
import { button, notifyOfError, onAction } from "./parts.js";

const MOST_IMAGES = 8;
const MOST_BYTES = 20 * 2 ** 20;
const LONGEST_SIDE = 2048;

let images = [];

export const attached = () => images;

export function setAttached(urls) {
  images = urls;
  const items = images.map((src, index) =>
    h(
      "li",
      {},
      h("img", { src, alt: `Image ${index + 1}` }),
      button("×", "remove-image", index, `Remove image ${index + 1}`),
    ),
  );
  show(byId("attached"), items);
}

// Every engine reads JPEG, and each later message sends the image again, so it should be small.
async function asJpeg(file) {
  if (file.size > MOST_BYTES) {
    throw new Error(`${file.name} is larger than the ${size(MOST_BYTES)} that an image may have.`);
  }
  const bitmap = await createImageBitmap(file).catch(() => {
    throw new Error(`${file.name} is not an image that this browser can read.`);
  });
  const scale = Math.min(1, LONGEST_SIDE / Math.max(bitmap.width, bitmap.height));
  const width = Math.max(1, Math.round(bitmap.width * scale));
  const height = Math.max(1, Math.round(bitmap.height * scale));
  const canvas = h("canvas", { width, height });
  const context = canvas.getContext("2d");
  context.fillStyle = "white"; // What is transparent would otherwise turn black.
  context.fillRect(0, 0, width, height);
  context.imageSmoothingQuality = "high";
  context.drawImage(bitmap, 0, 0, width, height);
  bitmap.close();
  return canvas.toDataURL("image/jpeg", 0.92);
}

async function attach(files) {
  const refusals = [];
  for (const file of [...files]) {
    const url = await asJpeg(file).catch((error) => {
      refusals.push(error.message);
    });
    if (url && images.length >= MOST_IMAGES) {
      refusals.push(`A message takes at most ${MOST_IMAGES} images.`);
      break;
    }
    if (url) {
      setAttached([...images, url]);
    }
  }
  if (refusals.length) {
    notifyOfError(new Error(refusals.join("\n")));
  }
}

on("add-image", "click", () => byId("image-files").click());
on("image-files", "change", ({ target }) => {
  attach(target.files);
  target.value = ""; // Otherwise the same file could not be chosen twice.
});
on("message", "paste", ({ clipboardData }) => {
  // An office program copies text together with a picture of it.
  if (!clipboardData.types.includes("text/rtf")) {
    attach(clipboardData.files);
  }
});
on("playground-page", "dragover", (event) => {
  if (event.dataTransfer.types.includes("Files")) {
    event.preventDefault();
  }
});
on("playground-page", "drop", (event) => {
  if (event.dataTransfer.files.length) {
    event.preventDefault();
    attach(event.dataTransfer.files);
  }
});
onAction("remove-image", (index) => setAttached(images.toSpliced(Number(index), 1)));
