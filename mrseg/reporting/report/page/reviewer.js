// The reviewer's own controls: their name, their progress, and saving and loading their file.

class ReviewerBar {
  // `changed` is called whenever the ratings that may be seen have changed.
  constructor(ratings, changed) {
    Object.assign(this, { ratings, changed, unsavedLesions: new Set() });
    const then = (action) => async () => { await action(); changed(); };
    $("reviewer").onchange = then(() => this.signIn(plain($("reviewer").value)));
    $("others").onclick = then(() => { ratings.showsOthers = !ratings.showsOthers; });
    $("confirm").onclick = then(() => ratings.confirm());
    $("save").onclick = then(() => this.save());
    $("load").onclick = () => $("file").click();
    $("file").onchange = then(() => this.load());
    window.onbeforeunload = (event) => {
      if (ratings.unsaved().length || this.unsavedLesions.size) event.preventDefault();
    };
  }

  // A new name may be a correction or a colleague. To guess would lose or mix someone's work.
  async signIn(name) {
    const { ratings } = this;
    if (!name || name === ratings.reviewer.name) return;
    const answer = !ratings.hasRated() ? "colleague" : ratings.isNameless ? "same" : await this.askWho(name);
    if (answer === "same") ratings.rename(name);
    if (answer !== "colleague") return;
    if (ratings.unsaved().length) this.save();
    ratings.handOver(name);
  }

  async askWho(name) {
    const before = this.ratings.reviewer.name;
    $("question").textContent = `${before} has rated scans. Who is ${name}?`;
    $("same").textContent = `The same person: move all ratings of ${before} to ${name}`;
    $("who").returnValue = "";
    await new Promise(requestAnimationFrame); // or the Enter that ended the name would answer
    $("who").showModal();
    await new Promise((resolve) => { $("who").onclose = resolve; });
    return $("who").returnValue;
  }

  save() {
    const text = this.ratings.save([...this.ratings.scans].sort((a, b) => collator.compare(a.id, b.id)));
    download(`ratings_${this.ratings.reviewer.name.replace(/[^\p{L}\p{N}]+/gu, "-")}.tsv`, text);
  }

  async load() {
    const remarks = [];
    for (const file of $("file").files) remarks.push(this.ratings.load(readTable(new Uint8Array(await file.arrayBuffer())), file));
    $("file").value = "";
    Object.assign($("loaded"), { hidden: !remarks.length, textContent: remarks.join(" ") });
  }

  // A page of change says whether it holds decisions on lesions that are not yet in a file.
  noteLesions(scan, unsaved) {
    this.unsavedLesions[unsaved ? "add" : "delete"](scan.id);
    $("lesions").hidden = !this.unsavedLesions.size;
    $("lesions").textContent = `Your decisions on the lesions of ${[...this.unsavedLesions].join(", ")} are not saved. Save them in the Change view.`;
  }

  draw() {
    const { ratings } = this;
    const given = ratings.scans.map((scan) => ratings.own(scan).rating).filter(Boolean);
    const [unsaved, unconfirmed, others] = [ratings.unsaved().length, ratings.unconfirmed().length, ratings.otherNames()];
    $("progress").textContent = `${given.length} of ${ratings.scans.length} rated${given.length ? ` (${tally(given).join(", ")})` : ""}`
      + (ratings.kept ? "" : ". This browser will not keep them: save before you leave.");
    $("unsaved").textContent = unsaved ? `${unsaved} not saved` : "";
    if (document.activeElement !== $("reviewer")) $("reviewer").value = ratings.isNameless ? "" : ratings.reviewer.name;
    $("names").replaceChildren(...others.map((value) => element("option", { value })));
    Object.assign($("others"), { hidden: !others.length, title: `Show or hide the ratings of ${others.join(", ")}` });
    $("others").setAttribute("aria-pressed", ratings.showsOthers);
    Object.assign($("confirm"), { hidden: !unconfirmed, textContent: `Confirm ${unconfirmed} older` });
  }
}
