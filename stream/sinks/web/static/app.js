// Chooses the view from the address, and shows the state of the connection and of the server.

import { firing, highest, unanswered } from "./alerts.js";
import { BedPage } from "./bed.js";
import { byId, el, fill, set } from "./dom.js";
import { Feed } from "./feed.js";
import { clock, counted } from "./format.js";
import { showHistory } from "./history.js";
import { sound } from "./sound.js";
import { mark, PRIORITIES } from "./vocabulary.js";
import { showWard } from "./ward.js";

let ward = null;
let view = "ward";
let bedPage = null;
let bedFeed = null;

// The ward is followed in every view, so that another bed's alert is not missed.
const wardFeed = new Feed(
  {},
  (message) => {
    ward = message;
    showView();
    fill(byId("faults"), ward.faults, () =>
      Object.entries(ward.faults).map(([part, text]) =>
        el("p", { class: "notice" }, `◆ Server problem (${part}): ${text}`),
      ),
    );
  },
  showHeader,
);

function showHeader() {
  const lost = [wardFeed, bedFeed].find((feed) => feed?.lost);
  document.body.classList.toggle("offline", Boolean(lost));
  fill(byId("connection"), lost ? "✕ Not connected" : ward ? "● Connected" : "○ Connecting");
  byId("offline").hidden = !lost;
  const since = lost?.heardAt ? ` since ${clock(lost.heardAt / 1000)}` : "";
  fill(byId("offline"), `▲ No contact with the server${since}. Nothing here is up to date. Reconnecting…`);

  const beds = ward?.beds ?? [];
  const alerting = beds.filter((bed) => firing(bed).length);
  const priorities = alerting.map((bed) => bed.priority);
  const tally = (priority) => `${mark(priority)} ${priorities.filter((each) => each === priority).length}`;
  const count = PRIORITIES.filter((priority) => priorities.includes(priority)).map(tally).join(" ");
  const title = `${counted(alerting.length, "bed")} with alerts`;
  fill(set(byId("alert-count"), { hidden: !count, "data-priority": highest(priorities), title }), count);
  const lead = lost ? "✕ Not connected · " : count ? `${count} · ` : "";
  document.title = `${lead}${bedPage?.name ?? (view === "ward" ? "Ward" : "History")} · apneastream`;
  // A page that has lost its server watches nobody, and must not be quiet about that.
  sound(highest([...beds.map(unanswered), lost && "medium"]));
}

function showView() {
  // With nobody in the ward, the stored nights are what there is to see.
  const history = view === "history" || (view === "ward" && ward?.beds.length === 0);
  byId("ward").hidden = view !== "ward";
  byId("bed").hidden = view !== "bed";
  showHistory(history);
  if (view === "ward" && ward) showWard(ward.beds);
}

function route() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const name = asked.get("bed");
  view = name ? "bed" : asked.has("history") ? "history" : "ward";
  for (const tab of ["ward", "history"]) set(byId(`to-${tab}`), { "aria-current": view === tab && "page" });
  bedFeed?.close();
  bedPage?.close();
  showView();
  bedPage = name ? new BedPage(name, asked.get("night")) : null;
  bedFeed = name ? new Feed({ bed: name }, (bed) => bedPage.show(bed), showHeader) : null;
  if (name) scrollTo(0, 0);
  showHeader();
}

addEventListener("hashchange", route);
route();
