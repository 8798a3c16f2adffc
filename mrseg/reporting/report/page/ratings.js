// Who said what of which result: kept by the browser, and saved to or loaded from a table.
// ratings.py reads those tables by the same rules.

const said = (entry) => entry.rating || entry.note;

class Ratings {
  constructor({ name, scans }) {
    this.scans = scans;
    this.prefix = `mrseg-review:${location.pathname}:${name}:`;
    this.entries = new Map(); // by scan, then by the key in the browser's store
    this.byName = new Map(scans.map((scan) => [`${scan.source} ${scan.id}`, scan]));
    this.kept = true;
    this.reviewer = `reviewer-${Math.random().toString(36).slice(2, 6)}`;
    for (const scan of scans) this.entries.set(scan, new Map(scan.ratings.entries()));
    this.store(() => {
      this.reviewer = localStorage["mrseg-reviewer"] ??= this.reviewer;
      for (const key of Object.keys(localStorage)) this.recall(key);
      for (const scan of scans) this.migrate(scan);
    });
  }

  store(action) {
    try {
      action();
    } catch {
      this.kept = false;
    }
  }

  // One key for each entry, so that two tabs on one report do not undo each other's work.
  recall(key) {
    if (key === "mrseg-reviewer") this.reviewer = localStorage[key] ?? this.reviewer;
    if (!key?.startsWith(this.prefix)) return;
    const entries = this.entries.get(this.byName.get(JSON.parse(key.slice(this.prefix.length))[0]));
    if (key in localStorage) entries?.set(key, JSON.parse(localStorage[key]));
    else entries?.delete(key);
  }

  // What the pages of earlier releases kept.
  migrate(scan) {
    const key = `mrseg-rating:${location.pathname}:${scan.id}`;
    const { result, rating, note } = JSON.parse(localStorage.getItem(key)) ?? {};
    if (`r${result}` !== scan.result) return;
    this.set(scan, { rating, note });
    localStorage.removeItem(key);
  }

  keyOf(scan, entry, loaded = false) {
    return this.prefix + JSON.stringify([`${scan.source} ${scan.id}`, entry.result, entry.reviewer, loaded && entry]);
  }

  add(scan, entry, loaded) {
    const key = this.keyOf(scan, entry, loaded);
    this.entries.get(scan).set(key, entry);
    this.store(() => localStorage.setItem(key, JSON.stringify(entry)));
  }

  // Each reviewer's last word on each result. Two of one time, as after an edit, both stand.
  all(scan) {
    const entries = [...this.entries.get(scan).values()];
    const latest = entries.filter((a) =>
      !entries.some((b) => a.result === b.result && a.reviewer === b.reviewer && a.time < b.time));
    return [...new Map(latest.map((entry) => [[entry.result, entry.reviewer, entry.rating, entry.note].join("\n"), entry])).values()];
  }

  current(scan) {
    return this.all(scan).filter((entry) => entry.result === scan.result);
  }

  own(scan) {
    return this.current(scan).find((entry) => entry.reviewer === this.reviewer) ?? { rating: "", note: "", time: "" };
  }

  verdict(scan) {
    const given = new Set(this.current(scan).map((entry) => entry.rating).filter(Boolean));
    return given.size > 1 ? "disputed" : [...given].join();
  }

  set(scan, change) {
    const own = this.own(scan);
    // Later than what it replaces, even if that came from a computer whose clock is ahead.
    const time = new Date(Math.max(Date.now(), Date.parse(own.time) + 1 || 0)).toISOString();
    this.add(scan, { ...own, ...change, result: scan.result, reviewer: this.reviewer, time });
  }

  // What was rated before a name was given takes that name. After that, a new name is a new person.
  rename(reviewer) {
    const nameless = /^reviewer-\w{4}$/.test(this.reviewer);
    for (const [scan, entries] of nameless ? this.entries : []) {
      for (const [key, entry] of [...entries]) {
        if (entry.reviewer !== this.reviewer || key !== this.keyOf(scan, entry)) continue;
        entries.delete(key);
        this.store(() => localStorage.removeItem(key));
        this.add(scan, { ...entry, reviewer });
      }
    }
    this.reviewer = reviewer;
    this.store(() => localStorage.setItem("mrseg-reviewer", reviewer));
  }

  // Ratings from files that do not name a result, of scans that have no other.
  unconfirmed() {
    return this.scans.filter((scan) => !this.verdict(scan)).flatMap((scan) =>
      this.all(scan).filter((entry) => !entry.result && entry.rating).map((entry) => [scan, entry]));
  }

  confirm() {
    for (const [scan, entry] of this.unconfirmed()) this.add(scan, { ...entry, result: scan.result }, true);
  }

  save(scans) {
    const rows = scans.flatMap((scan) => {
      const blank = this.own(scan).time ? [] : [{ result: scan.result, reviewer: this.reviewer }];
      return [...this.all(scan), ...blank].map(({ rating, note, reviewer, result, time }) =>
        [scan.id, ...[rating, scan.status, note, reviewer, result, time].map((cell) => cell || "n/a")]);
    });
    return toTsv([["id", "rating", "status", "note", "reviewer", "result", "time"], ...rows]);
  }

  // Returns what to tell the reviewer.
  load(rows, file) {
    if (!rows.length || !("id" in rows[0] && "rating" in rows[0])) {
      return `${file.name} is not a TSV or CSV file with the columns id and rating.`;
    }
    const byId = new Map(this.scans.map((scan) => [plain(scan.id), scan]));
    const byResult = new Map();
    for (const scan of this.scans) byResult.set(scan.result, byResult.has(scan.result) ? null : scan);
    const skipped = new Map();
    let count = 0;
    for (const row of rows) {
      const [rating, note, reviewer, result, time] = [row.rating.toLowerCase(), row.note, row.reviewer, row.result, row.time]
        .map((cell = "") => (cell === "n/a" ? "" : cell));
      if (!(rating || note || time)) continue; // a time alone takes a rating back
      // The result finds the scan even if a spreadsheet has made 7 of its id 007.
      const [named, owner] = [byId.get(row.id), byResult.get(result)];
      const scan = owner && (!named || owner.id.replace(/^0+/, "") === row.id) ? owner : named;
      const unusable = !scan ? "no scan here has that id"
        : !["pass", "fail", ""].includes(rating) && "the rating is neither pass nor fail";
      const why = unusable || (result !== scan.result && (result ? "an earlier result was rated" : "the result that was seen is not named"));
      if (why) skipped.set(why, [...skipped.get(why) ?? [], row.id]);
      else if (rating) count += 1;
      if (unusable) continue;
      this.add(scan, {
        result, rating, note,
        reviewer: reviewer || file.name.replace(/\.\w+$/, ""),
        time: /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$/.test(time) ? time : new Date(file.lastModified).toISOString(),
      }, true);
    }
    return [`Loaded ${count} from ${file.name}.`, ...[...skipped].map(([why, ids]) => `Skipped ${ids.join(", ")}: ${why}.`)].join(" ");
  }
}
