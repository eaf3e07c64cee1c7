// Sends single frames, to a bus that the user has armed.

import { request } from "./api.js";
import { ask, toast } from "./dialog.js";
import { button, el, fill, setText } from "./dom.js";
import { clock, millis } from "./format.js";

const MAX_OUTCOMES = 5;

export class Sender {
  #disarmsAt = 0;
  #frame = el("input", {
    id: "frame",
    placeholder: "7DF#02010C",
    "aria-label": "The frame, as cansend takes it",
    required: true,
    autocomplete: "off",
    spellcheck: "false",
  });
  #go = el("button.button.danger", { id: "send", type: "submit" }, "Send");
  #close = button("", () => (this.#isArmed ? this.#disarm() : this.#clear()), { id: "disarm" });
  /** It stands with the other actions on the bus. */
  armButton = button("Send…", () => (this.#isArmed ? this.#frame.focus() : this.#askToArm()), { id: "arm" });
  #word = el("span.faint.grow");
  #outcomes = el("ol", { id: "outcomes", "aria-live": "polite" });

  /**
   * @param {string} bus
   * @param {AbortSignal} signal leaving the page disarms the bus
   */
  constructor(bus, signal) {
    this.bus = bus;
    const controls = [el("h2.title", {}, "Send"), this.#word, this.#frame, this.#go, this.#close];
    const form = el("form.bar", { onsubmit: (event) => this.#send(event) }, controls);
    this.element = el("section", { id: "sender" }, form, this.#outcomes);
    const ticker = setInterval(() => this.#show(), 1000);
    signal.addEventListener("abort", () => {
      clearInterval(ticker);
      if (this.#isArmed) this.#disarm();
    });
    // A reload or a closed tab disarms it too.
    addEventListener("pagehide", () => this.#isArmed && this.#disarm(), { signal });
    this.#show();
  }

  get #isArmed() {
    return Date.now() < this.#disarmsAt;
  }

  #armFor(seconds) {
    this.#disarmsAt = Date.now() + 1000 * seconds;
    this.#show();
  }

  #show() {
    const left = Math.ceil((this.#disarmsAt - Date.now()) / 1000);
    const countdown = `${Math.floor(left / 60)}:${`${left % 60}`.padStart(2, "0")}`;
    this.element.classList.toggle("armed", this.#isArmed);
    this.#frame.hidden = this.#go.hidden = !this.#isArmed;
    this.element.hidden = !this.#isArmed && !this.#outcomes.children.length;
    setText(this.#close, this.#isArmed ? "Disarm" : "Close");
    setText(this.#word, this.#isArmed ? `Armed for ${countdown}` : "Disarmed");
  }

  #clear() {
    fill(this.#outcomes);
    this.#show();
  }

  #askToArm() {
    const warning =
      "Frames that you send go onto the real bus, and can move the machine. Each is logged under your name.";
    const action = async () => {
      this.#armFor((await request("POST", "api/arm", { body: { bus: this.bus } })).seconds);
      setTimeout(() => this.#frame.focus());
    };
    ask({ title: `Arm ${this.bus}?`, content: [el("p", {}, warning)], verb: "Arm", isDangerous: true, action });
  }

  #disarm() {
    this.#armFor(0);
    request("DELETE", "api/arm", { body: { bus: this.bus } }).catch(({ message }) => toast(message, true));
  }

  async #send(event) {
    event.preventDefault();
    const [frame, outcome] = [this.#frame.value.trim(), el("span.faint", {}, "sending…")];
    const line = el("li", {}, el("span.faint", {}, clock(Date.now() / 1000)), el("code", {}, frame), outcome);
    fill(this.#outcomes, line, [...this.#outcomes.children].slice(0, MAX_OUTCOMES - 1));
    this.#go.disabled = true;
    try {
      const answer = await request("POST", "api/send", { body: { bus: this.bus, frame } });
      outcome.replaceWith(el("span.good", {}, `confirmed in ${millis(answer.confirmed_ms)}`));
    } catch ({ status, message }) {
      outcome.replaceWith(el("span.bad", {}, status ? message : `${message}; the frame may have been sent`));
      if (status === 409) this.#armFor(0);
    }
    this.#go.disabled = false;
  }
}
