// A reviewer's file: how it is written, and how it is read after a spreadsheet has had it.
// rating_files.py reads them for `mrseg report`, describes the signature, and alone warns of doubtful dates.

const [SECOND, MINUTE, HOUR, DAY] = [1000, 60_000, 3_600_000, 86_400_000];
const ORDERS = ["dmy", "mdy"];

function crc(text) {
  let sum = ~0;
  for (const byte of new TextEncoder().encode(text)) {
    sum ^= byte;
    for (let bit = 0; bit < 8; bit += 1) sum = (sum >>> 1) ^ (sum & 1 ? 0xedb88320 : 0);
  }
  return (~sum >>> 0).toString(16);
}

const unlessBlank = (cell = "") => (plain(cell) === "n/a" ? "" : plain(cell));
const verdictCrc = (rating, note) => crc(`${rating} ${unlessBlank(note)}`);
const idOfName = (name) => `n${crc(name.toLowerCase())}`; // for rows without a signature
const letters = (text) => text.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");

// Returns the text of a reviewer's file, from pairs of a scan and one of their entries.
function writeRatings(reviewer, pairs) {
  const signer = `${reviewer.ids.join("+")}:${Date.now()}:${crc(reviewer.name)}`;
  const rows = pairs.map(([scan, { rating, note, result, time }]) => [
    scan.id,
    ...[rating, scan.status, note, reviewer.name, result, time].map((cell) => cell || "n/a"),
    `${signer}:${verdictCrc(rating, note)}`,
  ]);
  return toTsv([["id", "rating", "status", "note", "reviewer", "result", "time", "signature"], ...rows]);
}

// Returns the start of a cell's date if the day comes first, and if the month does.
function midnights(text) {
  const [, first, second, third] = text.match(/^(\d+)[-/.年] ?(\d+)[-/.月] ?(\d+)/) ?? [];
  if (!first) {
    const named = Date.parse(`${text.match(/^.*?[a-z]{3}.*?(?=,? \d+:|$)/i)} UTC`); // as in 3 Nov 2026
    return named ? { dmy: named, mdy: named } : {};
  }
  const fields = first.length > 2
    ? { dmy: [first, second, third], mdy: [first, second, third] }
    : { dmy: [third, second, first], mdy: [third, first, second] };
  if (/^\d\d?\./.test(text)) delete fields.mdy; // no country writes the month first with full stops
  return Object.fromEntries(Object.entries(fields).flatMap(([order, [year, month, day]]) => {
    const date = new Date(Date.UTC(year.length > 2 ? year : `20${year}`, month - 1, day));
    return date.getUTCMonth() === month - 1 ? [[order, date.getTime()]] : [];
  }));
}

// Returns, for each order of day and month that fits, the span of time that a cell names.
function readings(text) {
  const [, hour = 0, minute = 0, second = 0, fraction, half, sign, hoursAhead = 0, minutesAhead = 0] =
    text.match(/(\d\d?):(\d\d)(?::(\d\d)(\.\d+)?)? ?(?:([ap])\.?m)?(?:UTC|GMT)?(?:([+-])(\d\d):?(\d\d)?$)?/i) ?? [];
  const hours = half ? (hour % 12) + (/p/i.test(half) ? 12 : 0) : hour;
  let [days, start] = [midnights(text), hours * HOUR + minute * MINUTE + second * SECOND];
  if (/^[2-6]\d{4}([.,]\d+)?$/.test(text)) { // a spreadsheet's count of days
    const day = Date.UTC(1899, 11, 30) + text.slice(0, 5) * DAY;
    [days, start] = [{ dmy: day, mdy: day }, Math.round((`0${text.slice(5).replace(",", ".")}` * DAY) / SECOND) * SECOND];
  }
  // A spreadsheet fills in 0 for the parts of a time that it has dropped.
  const length = fraction ? 1 : [DAY, MINUTE, SECOND].find((unit) => start % unit === 0);
  start += Math.round((fraction ?? 0) * SECOND) - (sign === "-" ? -1 : 1) * (hoursAhead * HOUR + minutesAhead * MINUTE);
  return Object.fromEntries(Object.entries(days).map(([order, day]) => [order, { start: day + start, length }]));
}

// Returns the scan's id, the entry and any doubt of its time, for each row that says something.
function readRatings(rows, file) {
  const stem = file.name.replace(/\.\w+$/, "");
  const times = rows.map((row) => readings(row.time ?? ""));
  // A day above 12 in any row shows which of the day and the month comes first.
  const fitting = ORDERS.filter((order) => times.every((each) => each[order] || !Object.keys(each).length));
  return rows.flatMap((row, at) => {
    const [rating, note, result, written] = [row.rating.toLowerCase(), row.note, row.result, row.time].map(unlessBlank);
    if (!(rating || note || written)) return []; // a time alone takes a rating back
    const reviewer = unlessBlank(row.reviewer) || stem;
    const [, ids, savedAt, ofName, ofVerdict] = row.signature?.match(/^([\w+]+):(\d{1,13}):(\w+):(\w+)$/) ?? [];
    const signed = ofName === crc(reviewer); // or a colleague has taken the file as a blank form
    const edited = signed && ofVerdict !== verdictCrc(rating, note);
    const saved = signed ? Number(savedAt) : file.lastModified;
    const choices = (fitting.length ? fitting : ORDERS).map((order) => times[at][order]).filter(Boolean)
      .sort((a, b) => Math.abs(a.start - saved) - Math.abs(b.start - saved));
    const { start, length } = choices[0] ?? { start: saved, length: 1 };
    // A changed row counts as made just after its original, whose seconds a spreadsheet may have dropped.
    const ms = signed && !edited ? start : Math.max(start + 1, Math.min(start + length, file.lastModified));
    const entry = {
      result, reviewer, rating, note,
      time: new Date(ms).toISOString(),
      reviewer_ids: signed ? ids.split("+") : [idOfName(reviewer)],
      saved_ms: saved,
      is_edited: edited,
      file: { name: file.name, isOwn: signed || letters(stem).replace("ratings", "").includes(letters(reviewer)), modified: file.lastModified },
    };
    return [{ id: row.id, entry, misread: Boolean(written) && !choices.length }];
  });
}
