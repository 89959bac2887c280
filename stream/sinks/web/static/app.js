// Chooses the view from the address, and shows the state of the connection and of the server.

import { BedPage } from "./bed.js";
import { byId, el, fill } from "./dom.js";
import { Feed } from "./feed.js";
import { clock } from "./format.js";
import { showWard } from "./ward.js";

let ward = null;
let bedPage = null;
let bedFeed = null;

// The ward is followed in the bed view too, so that another bed's alert is not missed.
const wardFeed = new Feed(
  {},
  (message) => {
    ward = message;
    if (!bedPage) showWard(ward.beds);
    fill(byId("faults"), ward.faults, () =>
      Object.entries(ward.faults).map(([part, text]) =>
        el("p", { class: "notice" }, `▲ Server problem (${part}): ${text}`),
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

  const count = ward?.beds.filter((bed) => bed.state !== "ended" && bed.alerts.length).length;
  byId("alert-count").hidden = !count;
  fill(byId("alert-count"), `▲ ${count} ${count === 1 ? "bed" : "beds"} with alerts`);
  const mark = lost ? "✕ Not connected · " : count ? `▲ ${count} · ` : "";
  document.title = `${mark}${bedPage?.name ?? "Ward"} · apneastream`;
}

function route() {
  const name = new URLSearchParams(location.hash.slice(1)).get("bed");
  bedFeed?.close();
  bedPage?.close();
  bedPage = name ? new BedPage(name) : null;
  bedFeed = name ? new Feed({ bed: name }, (bed) => bedPage.show(bed), showHeader) : null;
  byId("ward").hidden = Boolean(name);
  byId("bed").hidden = !name;
  if (name) scrollTo(0, 0);
  else if (ward) showWard(ward.beds);
  showHeader();
}

addEventListener("hashchange", route);
route();
