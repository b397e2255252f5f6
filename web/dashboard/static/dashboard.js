// Extras only: every page works without this.
const REFRESH_MS = 4000;
const FOCUSABLE = "a, button, summary";
const ROOT = document.body.dataset.root;

async function fetchPage(address) {
  const response = await fetch(address, { signal: AbortSignal.timeout(15000) });
  if (response.redirected) location.reload(); // The session has ended.
  if (!response.ok) throw new Error(response.statusText);
  return new DOMParser().parseFromString(await response.text(), "text/html");
}

// What a control does, so that it can be found again after rows have moved.
function identity(element) {
  const form = element.form;
  const target = form ? form.getAttribute("action") + new URLSearchParams(new FormData(form)) : element.getAttribute("href");
  return target ?? element.parentElement.id;
}

function replaceKeepingPlace(live, fresh) {
  for (const details of live.querySelectorAll("details[id]")) {
    fresh.querySelector(`#${details.id}`)?.toggleAttribute("open", details.open);
  }
  const focused = live.contains(document.activeElement) && identity(document.activeElement);
  const scrolled = [...live.querySelectorAll(".scroll, pre")].map((each) => [each.scrollLeft, each.scrollTop]);
  live.replaceChildren(...fresh.childNodes);
  live.querySelectorAll(".scroll, pre").forEach((each, place) => each.scrollTo(...(scrolled[place] ?? [0, 0])));
  if (focused) [...live.querySelectorAll(FOCUSABLE)].find((each) => identity(each) === focused)?.focus({ preventScroll: true });
}

// Rows must not move under a selection, or under a pointer that is about to click.
const isBusy = (live) => !getSelection().isCollapsed || live.querySelector("button:hover, :active");

async function keepFresh(live) {
  if (!document.hidden) {
    const stale = document.getElementById("stale");
    try {
      const back = document.querySelector("[name=back]");
      const page = await fetchPage(back ? ROOT + back.value : location.href);
      if (!isBusy(live)) replaceKeepingPlace(live, page.getElementById("live"));
      stale.hidden = true;
    } catch {
      stale.hidden = false;
    }
  }
  setTimeout(keepFresh, REFRESH_MS, live);
}

function explainWhileTyping(editor) {
  let latest = 0;
  const explain = async () => {
    const request = ++latest;
    const query = new URLSearchParams({ cron: editor.cron.value, timezone: editor.timezone.value });
    const page = await fetchPage(`${ROOT}/schedules/explain?${query}`);
    if (request === latest) document.getElementById("explanation").replaceChildren(...page.body.childNodes);
  };
  for (const input of [editor.cron, editor.timezone]) input.addEventListener("input", explain);
}

// A fragment reaches no server and no log, so a link may carry the token there.
function signInFromLink(form) {
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  history.replaceState(null, "", location.pathname + location.search);
  form.token.value = token;
  form.submit();
}

document.addEventListener("submit", (event) => {
  const question = event.target.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});

const withElement = (selector, action) => document.querySelectorAll(selector).forEach(action);
withElement("#live", (live) => setTimeout(keepFresh, REFRESH_MS, live));
withElement("#editor", explainWhileTyping);
withElement("#sign-in", signInFromLink);
withElement("[data-reload]", () => setTimeout(() => location.reload(), REFRESH_MS));
