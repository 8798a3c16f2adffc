// Tables as text: written so that a spreadsheet does no harm, and read as spreadsheets save them.

function toTsv(lines) {
  const cell = (text) => {
    const line = text.replace(/[\t\r\n]/g, " ");
    const inert = /^\s*[=+\-@]/.test(line) ? `'${line}` : line;
    return /^#|[",;]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
  };
  return lines.map((line) => `${line.map(cell).join("\t")}\n`).join("");
}

// On one line, and without the apostrophe that kept a spreadsheet from running it.
const plain = (cell) => cell.replace(/\s+/g, " ").trim().replace(/^'(?=\s*[=+\-@])/, "");

function decode(bytes) {
  const marked = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()];
  try {
    return new TextDecoder(marked ?? "utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

// An object for each row, by the headings in lower case. A cell in quotes may hold line breaks.
function readTable(bytes) {
  const text = decode(bytes);
  const separator = text.match(/[\t,;]/)?.[0] ?? "\t";
  const cells = new RegExp(`(?:"((?:[^"]|"")*)"|([^${separator}\\r\\n]*))(${separator}|\\r\\n?|\\n|$)`, "g");
  const lines = [[]];
  for (const [, quoted, bare, end] of text.matchAll(cells)) {
    lines.at(-1).push(plain(quoted?.replaceAll('""', '"') ?? bare));
    if (end !== separator) lines.push([]);
  }
  const [header = [], ...rows] = lines.filter((line) => line.some(Boolean));
  return rows.map((row) => Object.fromEntries(header.map((name, at) => [name.toLowerCase(), row[at] ?? ""])));
}

function download(name, text) {
  // Without the byte order mark, Excel takes the file for Windows-1252.
  const parts = /[^\0-\x7f]/.test(text) ? ["\ufeff", text] : [text];
  const href = URL.createObjectURL(new Blob(parts, { type: "text/tab-separated-values" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
}
