// The one rule for ratings: each reviewer's latest rating of a result stands. ratings.py applies it too.
// An entry is one rating. It came with the page, was loaded from a file, or was made in this browser.

const REVIEWER_KEY = "mrseg-reviewer";
const REVIEWER_IDS_KEY = "mrseg-reviewer-ids";
const said = (entry) => entry.rating || entry.note;
const randomText = (length) => Math.random().toString(36).padEnd(12, "0").slice(2, 2 + length);

// Sorts entries by time. Of one time, an edit stands, and then that from the reviewer's own file or the newer.
function byPrecedence(a, b) {
  const [first, second] = [a, b].map((entry) => entry.file ?? { isOwn: true, modified: entry.saved_ms });
  return (a.time > b.time) - (a.time < b.time) || Boolean(a.is_edited) - Boolean(b.is_edited)
    || first.isOwn - second.isOwn || first.modified - second.modified;
}

class Ratings {
  constructor({ name, scans }) {
    this.scans = scans;
    this.prefix = `mrseg-review:${location.pathname}:${name}:`;
    this.byName = new Map(scans.map((scan) => [`${scan.source} ${scan.id}`, scan]));
    this.entries = new Map(scans.map((scan) => [scan, new Map()])); // then by the key in the browser's store
    this.lastSigned = new Map(); // by a reviewer's id, the entry that gives their latest name
    this.reviewer = { name: `reviewer-${randomText(4)}`, ids: [`u${randomText(8)}`] };
    this.kept = true;
    this.showsOthers = false;
    for (const scan of scans) scan.ratings.forEach((entry, at) => this.hold(scan, at, entry));
    this.store(() => {
      if (!(REVIEWER_KEY in localStorage)) this.become(this.reviewer);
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

  hold(scan, key, entry) {
    this.entries.get(scan).set(key, entry);
    for (const id of entry.reviewer_ids) {
      if (entry.saved_ms >= (this.lastSigned.get(id)?.saved_ms ?? 0)) this.lastSigned.set(id, entry);
    }
  }

  // One key for each entry, so that two tabs on one report do not undo each other's work.
  add(scan, entry) {
    const key = this.prefix + JSON.stringify([`${scan.source} ${scan.id}`, entry.result, entry.reviewer_ids[0], entry.file?.name ?? false]);
    this.hold(scan, key, entry);
    this.store(() => localStorage.setItem(key, JSON.stringify(entry)));
  }

  // Takes up what the browser keeps under a key. Release 3 kept names without ids.
  recall(key) {
    if (!(key in localStorage)) return;
    if (key === REVIEWER_KEY || key === REVIEWER_IDS_KEY) {
      const name = localStorage[REVIEWER_KEY] ?? this.reviewer.name;
      this.reviewer = { name, ids: localStorage[REVIEWER_IDS_KEY]?.split("+") ?? [idOfName(name)] };
    } else if (key.startsWith(this.prefix)) {
      const scan = this.byName.get(JSON.parse(key.slice(this.prefix.length))[0]);
      const entry = JSON.parse(localStorage[key]);
      if (scan) this.hold(scan, key, { reviewer_ids: [idOfName(entry.reviewer)], saved_ms: 0, unsaved: !entry.reviewer_ids, ...entry });
    }
  }

  // Takes over what the pages of releases 1 and 2 kept.
  migrate(scan) {
    const key = `mrseg-rating:${location.pathname}:${scan.id}`;
    const { result, rating, note } = JSON.parse(localStorage.getItem(key)) ?? {};
    if (`r${result}` !== scan.result) return;
    this.set(scan, { rating, note });
    localStorage.removeItem(key);
  }

  nameOf({ reviewer_ids: [id] }) {
    return this.reviewer.ids.includes(id) ? this.reviewer.name : this.lastSigned.get(id).reviewer;
  }

  isOwn(entry) {
    return this.nameOf(entry).toLowerCase() === this.reviewer.name.toLowerCase();
  }

  // Returns each reviewer's last word on each of a scan's results.
  latest(scan) {
    const inOrder = [...this.entries.get(scan).values()].sort(byPrecedence);
    return [...new Map(inOrder.map((entry) => [`${entry.result} ${this.nameOf(entry).toLowerCase()}`, entry])).values()];
  }

  // Others' ratings are hidden until they are asked for, so that they sway no one.
  visible(scan) {
    return this.latest(scan).filter((entry) => this.showsOthers || this.isOwn(entry));
  }

  current(scan) {
    return this.visible(scan).filter((entry) => entry.result === scan.result);
  }

  own(scan) {
    return this.current(scan).find((entry) => this.isOwn(entry)) ?? { result: scan.result, rating: "", note: "", time: "" };
  }

  verdict(scan) {
    const given = new Set(this.current(scan).map((entry) => entry.rating).filter(Boolean));
    return given.size > 1 ? "disputed" : [...given].join();
  }

  // Returns pairs of a scan and each of its latest entries that passes the test.
  pairs(test) {
    const mayPass = (scan) => [...this.entries.get(scan).values()].some((entry) => test(entry, scan)); // spares most the sorting
    return this.scans.filter(mayPass).flatMap((scan) =>
      this.latest(scan).filter((entry) => test(entry, scan)).map((entry) => [scan, entry]));
  }

  ownPairs() {
    return this.pairs((entry) => this.isOwn(entry));
  }

  unsaved() {
    return this.pairs((entry) => entry.unsaved && this.isOwn(entry));
  }

  otherNames() {
    const names = [...this.lastSigned.values()].filter((entry) => !this.isOwn(entry)).map((entry) => this.nameOf(entry));
    return [...new Set(names)].sort();
  }

  // Keeps an entry as the present reviewer's.
  sign(scan, { result, rating, note, time }, unsaved = true) {
    const { name, ids } = this.reviewer;
    this.add(scan, { result, rating, note, time, reviewer: name, reviewer_ids: ids, saved_ms: Date.now(), unsaved });
  }

  set(scan, change) {
    const own = this.own(scan);
    // Later than what it replaces, even if that came from a computer whose clock is ahead.
    const time = new Date(Math.max(Date.now(), Date.parse(own.time) + 1 || 0)).toISOString();
    this.sign(scan, { ...own, ...change, time });
  }

  become(reviewer) {
    this.reviewer = reviewer;
    this.store(() => Object.assign(localStorage, { [REVIEWER_IDS_KEY]: reviewer.ids.join("+"), [REVIEWER_KEY]: reviewer.name }));
  }

  get isNameless() {
    return /^reviewer-\w{4}$/.test(this.reviewer.name);
  }

  // Returns whether the reviewer has rated anything here, or in another report in this browser.
  hasRated() {
    let elsewhere = false;
    this.store(() => { elsewhere = Object.keys(localStorage).some((key) => key.includes(`"${this.reviewer.ids[0]}"`)); });
    return elsewhere || this.ownPairs().length > 0;
  }

  handOver(name) {
    this.showsOthers = false;
    this.become({ name, ids: [`u${randomText(8)}`] });
  }

  // The ids take the new name with them, so rows that were saved under the old one stay this person's.
  rename(name) {
    const own = this.ownPairs();
    const ids = [...this.lastSigned.keys()].filter((id) => this.isOwn({ reviewer_ids: [id] }));
    this.become({ name, ids: [...new Set([...this.reviewer.ids, ...ids])] });
    for (const [scan, entry] of own) this.sign(scan, entry);
  }

  // Returns the ratings of files that do not name a result, for scans that no one has rated since.
  unconfirmed() {
    return this.pairs((entry, scan) => !entry.result && entry.rating
      && !this.latest(scan).some((other) => other.result === scan.result && other.rating));
  }

  confirm() {
    for (const [scan, { rating, note }] of this.unconfirmed()) this.set(scan, { rating, note });
  }

  // Returns the text of the reviewer's file, which has their own rows alone, and one for every scan.
  save(scans) {
    for (const [scan, entry] of this.ownPairs()) this.sign(scan, entry, false);
    return writeRatings(this.reviewer, scans.flatMap((scan) => {
      const lapsed = this.latest(scan).filter((entry) => this.isOwn(entry) && entry.result !== scan.result);
      return [...lapsed, this.own(scan)].map((entry) => [scan, entry]);
    }));
  }

  // Adds a file's rows, and returns what to tell the reviewer.
  load(rows, file) {
    if (!rows.length || !("id" in rows[0] && "rating" in rows[0])) {
      return `${file.name} is not a TSV or CSV file with the columns id and rating.`;
    }
    const byId = new Map(this.scans.map((scan) => [plain(scan.id), scan]));
    const byResult = new Map();
    for (const scan of this.scans) byResult.set(scan.result, byResult.has(scan.result) ? null : scan);
    const [skipped, counted, misread] = [new Map(), [], []];
    for (const { id, entry, misread: isMisread } of readRatings(rows, file)) {
      // The result finds the scan even if a spreadsheet has made 7 of its id 007.
      const [named, owner] = [byId.get(id), byResult.get(entry.result)];
      const scan = owner && (!named || owner.id.replace(/^0+/, "") === id) ? owner : named;
      const unusable = !scan ? "no scan here has that id"
        : !["pass", "fail", ""].includes(entry.rating) && "the rating is neither pass nor fail";
      const why = unusable || (entry.result !== scan.result && (entry.result ? "an earlier result was rated" : "the result that was seen is not named"));
      if (why) skipped.set(why, [...skipped.get(why) ?? [], id]);
      else if (entry.rating) counted.push(entry);
      if (isMisread) misread.push(id);
      if (!unusable) this.add(scan, entry);
    }
    this.showsOthers ||= counted.some((entry) => !this.isOwn(entry)); // to load them is to ask for them
    return [
      `Loaded ${counted.length} from ${file.name}.`,
      ...[...skipped].map(([why, ids]) => `Skipped ${ids.join(", ")}: ${why}.`),
      ...(misread.length ? [`The time of ${misread.join(", ")} was not understood, so the file's was taken.`] : []),
    ].join(" ");
  }
}
