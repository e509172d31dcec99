// A model's Markdown as elements. Its text only ever becomes text nodes, and no image is loaded.

import { h } from "./dom.js";

const DEEPEST = 6;
const FENCE = /^\s{0,8}(`{3,20}(?=[^`]*$)|~{3,20})/;
const HEADING = /^(#{1,6}) +(.*)/;
const ITEM = /^( {0,20})(?:[-*+]|(\d{1,6})[.)]) +/;
const QUOTE = /^ {0,3}> ?/;
const RULE = /^ {0,3}([-*_])( ?\1){2,80} *$/;
const TABLE_RULE = /^(?=.*\|)(?=.*-)[ |:-]+$/;
// Each part is bounded, so that no text makes the search slow.
const INLINE = new RegExp(
  [
    /(?<ticks>`{1,3})(?<code>[^`\n]{1,500})\k<ticks>/,
    /(?<pair>\*\*|(?<!\w)__)(?<strong>\S.{0,500}?)\k<pair>(?![*_])/,
    /~~(?<del>\S.{0,500}?)~~/,
    /(?<![\w*])(?<mark>[*_])(?<em>[^\s*_][^*_\n]{0,500})(?<! )\k<mark>(?!\w)/,
    /!?\[(?<label>[^\][\n]{1,200})\]\((?<address>https?:\/\/[^\s()]{1,2000})\)/,
  ]
    .map((part) => part.source)
    .join("|"),
  "g",
);

export const markdown = (text) => blocks(text.split(/\r?\n/), 0);

function blocks(lines, depth) {
  if (depth > DEEPEST) {
    return [h("p", {}, lines.join("\n"))];
  }
  const made = [];
  let at = 0;
  const takeWhile = (belongs) => {
    const start = at++;
    while (at < lines.length && belongs(lines[at])) {
      at++;
    }
    return lines.slice(start, at);
  };
  while (at < lines.length) {
    const line = lines[at];
    if (!line.trim()) {
      at++;
    } else if (FENCE.test(line)) {
      const fence = line.match(FENCE)[1];
      const [, ...code] = takeWhile((next) => !next.trim().startsWith(fence));
      made.push(h("pre", {}, h("code", {}, code.join("\n"))));
      at++;
    } else if (HEADING.test(line)) {
      made.push(h("h3", {}, inline(lines[at++].match(HEADING)[2])));
    } else if (RULE.test(line)) {
      made.push(h("hr"));
      at++;
    } else if (QUOTE.test(line)) {
      const quoted = takeWhile((next) => QUOTE.test(next)).map((each) => each.replace(QUOTE, ""));
      made.push(h("blockquote", {}, blocks(quoted, depth + 1)));
    } else if (ITEM.test(line)) {
      made.push(
        list(
          takeWhile((next) => ITEM.test(next) || /^( |$)/.test(next)),
          depth,
        ),
      );
    } else if (line.includes("|") && TABLE_RULE.test(lines[at + 1] ?? "")) {
      made.push(table(takeWhile((next) => next.includes("|"))));
    } else {
      made.push(h("p", {}, inline(takeWhile(isPlain).join("\n"))));
    }
  }
  return made;
}

const isPlain = (line) =>
  line.trim() && line[0] !== "|" && ![FENCE, HEADING, ITEM, QUOTE].some((kind) => kind.test(line));

function list(lines, depth) {
  const [marker, indent, start] = lines[0].match(ITEM);
  const items = [];
  for (const line of lines) {
    if (line.match(ITEM)?.[1].length <= indent.length) {
      items.push([line.replace(ITEM, "")]);
    } else {
      items.at(-1).push(line.slice(Math.min(marker.length, line.search(/\S|$/))));
    }
  }
  const entries = items.map((item) => h("li", {}, blocks(item, depth + 1)));
  return start ? h("ol", { start }, entries) : h("ul", {}, entries);
}

function table([heading, , ...rows]) {
  const row = (line, tag) => {
    const cells = line
      .trim()
      .replace(/^\||\|$/g, "")
      .split("|");
    return h(
      "tr",
      {},
      cells.map((cell) => h(tag, {}, inline(cell.trim()))),
    );
  };
  return h(
    "table",
    {},
    row(heading, "th"),
    rows.map((line) => row(line, "td")),
  );
}

function inline(text) {
  const made = [];
  let at = 0;
  for (const found of text.matchAll(INLINE)) {
    made.push(text.slice(at, found.index), marked(found.groups));
    at = found.index + found[0].length;
  }
  return [...made, text.slice(at)];
}

function marked({ code, strong, del, em, label, address }) {
  if (code) {
    return h("code", {}, code);
  }
  if (address) {
    return h(
      "a",
      { href: address, title: address, target: "_blank", rel: "noopener noreferrer" },
      label,
    );
  }
  if (strong) {
    return h("strong", {}, inline(strong));
  }
  if (del) {
    return h("del", {}, inline(del));
  }
  return h("em", {}, inline(em));
}
