// A reviewer's decisions on the changed lesions. The browser keeps each until the result has it.
// lesion_decisions.py reads the file that they are saved in.

const list = document.getElementById("lesions");
const lesions = [...list.children];
const rejectedInResult = new Set(lesions.filter((lesion) => lesion.classList.contains("rejected")));
const decisions = new Map(); // by lesion: `rejected`, and `saved`, which is what the last file said of it
const keyOf = (lesion) => `mrseg-lesion:${lesion.dataset.key}`;
const isRejected = (lesion) => decisions.get(lesion)?.rejected ?? rejectedInResult.has(lesion);
const hasUnsaved = () => [...decisions.values()].some(({ rejected, saved }) => rejected !== saved);

// A browser may refuse to store anything. The page then still warns of unsaved work.
function quietly(action) {
  try {
    return action();
  } catch {
    return null;
  }
}

// Keeps a decision, unless the result already has it and no file says otherwise.
function keep(lesion, { rejected, saved = rejectedInResult.has(lesion) }) {
  if (rejected === saved && rejected === rejectedInResult.has(lesion)) {
    decisions.delete(lesion);
    quietly(() => localStorage.removeItem(keyOf(lesion)));
  } else {
    decisions.set(lesion, { rejected, saved });
    quietly(() => localStorage.setItem(keyOf(lesion), JSON.stringify({ rejected, saved })));
  }
}

function recall() {
  for (const lesion of lesions) {
    keep(lesion, quietly(() => JSON.parse(localStorage.getItem(keyOf(lesion)))) ?? { rejected: rejectedInResult.has(lesion) });
  }
  draw();
}

function draw() {
  for (const lesion of lesions) {
    lesion.classList.toggle("rejected", isRejected(lesion));
    lesion.querySelector("button").textContent = isRejected(lesion) ? "Restore" : "Reject";
  }
  const step = hasUnsaved() ? "Save them, put the file" : "Put the saved file";
  document.getElementById("save").hidden = !decisions.size;
  Object.assign(document.getElementById("pending"), {
    hidden: !decisions.size,
    textContent: `The numbers above do not yet follow your decisions. ${step} beside report.html, and run mrseg report on that folder.`,
  });
  if (parent !== window) parent.postMessage({ unsaved: hasUnsaved() }, "*"); // the report warns for this page
}

function save() {
  const { stem, visit } = list.dataset;
  const rows = [...decisions].map(([{ dataset }, { rejected }]) =>
    [stem, dataset.index, dataset.kind, rejected ? "reject" : "keep", new Date().toISOString(), dataset.key]);
  download(`${stem}_lesion-decisions_${visit}.tsv`, toTsv([["scan", "lesion", "kind", "decision", "time", "key"], ...rows]));
  for (const [lesion, { rejected }] of decisions) keep(lesion, { rejected, saved: rejected });
  draw();
}

for (const lesion of lesions) {
  lesion.querySelector("button").onclick = () => {
    keep(lesion, { ...decisions.get(lesion), rejected: !isRejected(lesion) });
    draw();
  };
}
document.getElementById("save").onclick = save;
window.onstorage = recall;
window.onbeforeunload = (event) => { if (hasUnsaved()) event.preventDefault(); };
recall();
