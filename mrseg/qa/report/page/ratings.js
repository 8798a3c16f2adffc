// A reviewer's ratings: kept by the browser between visits, and saved to or loaded from a TSV.

class Ratings {
  constructor() {
    // One entry a scan, so that two tabs on one report do not undo each other's work.
    this.prefix = `mrseg-rating:${location.pathname}:`;
    this.entries = new Map();
    this.kept = true;
    try {
      for (const key of Object.keys(localStorage)) this.recall(key);
    } catch {
      this.kept = false;
    }
  }

  recall(key) {
    if (key?.startsWith(this.prefix)) {
      this.entries.set(key.slice(this.prefix.length), JSON.parse(localStorage.getItem(key)));
    }
  }

  of(scan) {
    const entry = this.entries.get(scan.id);
    const rating = entry?.result === scan.result ? entry.rating : "";
    return { rating, note: entry?.note ?? "" };
  }

  set(scan, change) {
    const entry = { ...this.of(scan), ...change, result: scan.result };
    this.entries.set(scan.id, entry);
    try {
      localStorage.setItem(this.prefix + scan.id, JSON.stringify(entry));
    } catch {
      this.kept = false;
    }
  }

  toTsv(scans) {
    const rows = scans.map((scan) => {
      const { rating, note } = this.of(scan);
      return [scan.id, rating || "n/a", scan.status, note || "n/a"];
    });
    const lines = [["id", "rating", "status", "note"], ...rows];
    return lines.map((line) => line.map((text) => quoted(inert(text))).join("\t") + "\n").join("");
  }

  // Returns how many scans the file rates, or null if it is not a table of ratings.
  fromTsv(text, scans) {
    const [header, ...lines] = text.split(/\r\n?|\n/).map((line) => line.split("\t").map(unquoted));
    const [id, rating, note] = ["id", "rating", "note"].map((name) => header.indexOf(name));
    if (id < 0 || rating < 0) return null;
    const byId = new Map(scans.flatMap((scan) => [[inert(scan.id), scan], [scan.id, scan]]));
    let count = 0;
    for (const line of lines) {
      const scan = byId.get(line[id]);
      if (!scan) continue;
      if (line[note] && line[note] !== "n/a") {
        this.set(scan, { note: line[note].replace(/^'(?=\s*[=+\-@])/, "") });
      }
      if (["pass", "fail"].includes(line[rating])) {
        this.set(scan, { rating: line[rating] });
        count += 1;
      }
    }
    return count;
  }
}

// Text that a spreadsheet will not run as a formula, on one line.
function inert(text) {
  const line = text.replace(/[\t\r\n]/g, " ");
  return /^\s*[=+\-@]/.test(line) ? `'${line}` : line;
}

function quoted(text) {
  return text.includes('"') ? `"${text.replaceAll('"', '""')}"` : text;
}

function unquoted(text) {
  return /^".*"$/.test(text) ? text.slice(1, -1).replaceAll('""', '"') : text;
}
