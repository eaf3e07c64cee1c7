//! The status page in a real browser.

use super::site::{HOSTILE_NAMES, Site, hub_with_site, raw_agent, sick_agent, thousand_agents};
use crate::harness::browser::Browser;
use crate::harness::raw::{CLIENT, Raw, frame_message};
use crate::harness::{Signal, eventually};

const DESKTOP: u32 = 1280;
const PHONE: u32 = 360;
const NAMES: &str = "#list td.name";

fn open(site: &Site, width: u32) -> Browser {
    let mut browser = Browser::at(&format!("http://{}/", site.0), width);
    browser.await_texts("#health", &["Live"]);
    browser
}

/// The first row's text under a heading.
fn cell(browser: &mut Browser, heading: &str) -> String {
    let column = browser.texts("#list thead th").iter().position(|text| text.starts_with(heading)).unwrap();
    browser.texts("#list tbody tr > *").swap_remove(column)
}

#[test]
#[ignore = "needs Chromium"]
fn follows_traffic_and_losses_and_says_when_the_hub_is_gone() {
    let (hub, site) = hub_with_site();
    let mut browser = open(&site, DESKTOP);
    assert!(browser.texts("#empty")[0].starts_with("No buses yet"));

    let _agent = hub.agent("quic", "truck", &["can0=sim"]);
    browser.await_texts(NAMES, &["truck/can0"]);
    eventually("a rate and its plot", || {
        // Nobody reads the bus, so only the agent's reports tell of its traffic.
        let rate = cell(&mut browser, "Frames/s").parse().unwrap_or(0);
        let points = browser.evaluate("document.querySelector('#list polyline').points.length");
        (rate > 0 && points.as_u64() > Some(1)).then_some(())
    });

    browser.evaluate("location.hash = '#agents'");
    browser.await_texts(NAMES, &["truck"]);
    assert!(
        cell(&mut browser, "Bytes in").ends_with(" kB") && cell(&mut browser, "Round trip").ends_with('s')
    );

    let (mut stranger, channel) = Raw::connect(&hub, "tls").hello(CLIENT).opening("truck", 0);
    stranger.send(&frame_message(channel, 0x123, b"", 0).repeat(3));
    eventually("the loss", || {
        let cells = browser.texts("#losses td");
        cells.chunks(5).any(|row| row[0] == "denied" && row[3] == "3").then_some(())
    });
    browser.assert_well_behaved(&site.0);

    hub.process.signal(Signal::SIGTERM);
    browser.await_texts("body.stale #health", &["No answer from the hub"]);
}

#[test]
#[ignore = "needs Chromium"]
fn shows_hostile_and_long_names_as_text_within_a_phones_width() {
    let (hub, site) = hub_with_site();
    let long = "W".repeat(127);
    let names = [&HOSTILE_NAMES[..], &[&long]].concat();
    let _agents: Vec<_> = names.iter().map(|name| raw_agent(&hub, name)).collect();
    let _clients = [names[0], "a\u{202E}b"]
        .map(|label| Raw::connect(&hub, "tcp").hello_b(CLIENT, label).opening(names[1], 0));
    let buses: Vec<String> = names.iter().map(|name| format!("{name}/can0")).collect();
    hub.admin(&["bridges", "add", &buses[0], &buses[4]]);
    let bridge = format!("{} → {}", buses[0], buses[4]);

    let mut browser = open(&site, PHONE);
    for (tab, shown) in [
        ("buses", buses.iter().map(String::as_str).collect()),
        ("clients", vec![names[0], r"a\u{202e}b"]),
        ("bridges", vec![bridge.as_str()]),
        ("agents", names),
    ] {
        browser.click(&format!("#tab-{tab}"));
        browser.await_texts(NAMES, &shown);
        assert_eq!(browser.texts("main img, main script"), [""; 0]);
        assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), PHONE);
        let clipped =
            "[...document.querySelectorAll('section, td')].some(box => box.scrollWidth > box.clientWidth)";
        assert_eq!(browser.evaluate(clipped), false, "{tab}");
    }
    assert_eq!(browser.evaluate("'hacked' in window"), false);
    browser.assert_well_behaved(&site.0);
}

#[test]
#[ignore = "needs Chromium"]
fn pages_sorts_and_searches_a_thousand_agents() {
    let (hub, site) = hub_with_site();
    let mut agents = thousand_agents(&hub);
    let (busiest, channel) = &mut agents[776];
    busiest.send(&frame_message(*channel, 0x123, b"secret", 0).repeat(5));
    busiest.sync();

    let mut browser = open(&site, DESKTOP);
    browser.await_texts("nav span", &["1,000", "1,000", "0", "0"]);
    assert_eq!(browser.texts(NAMES).len(), 50);
    browser.click("#next");
    browser.await_texts("#pager span", &["51–100 of 1,000"]);
    assert_eq!(browser.texts(NAMES)[0], "truck51/can0");

    browser.click("#list th:nth-child(4) button");
    browser.await_texts("#list tr:first-child td.name", &["truck777/can0"]);
    browser.type_into("#search", "TRUCK100");
    browser.await_texts(NAMES, &["truck100/can0", "truck1000/can0"]);
    agents.pop();
    browser.await_texts(NAMES, &["truck100/can0"]);
    browser.assert_well_behaved(&site.0);

    let data = site.get("/status.json").to_lowercase();
    assert!(!data.contains("secret") && !data.contains(&hex::encode("secret")));
}

#[test]
#[ignore = "needs Chromium"]
fn shows_a_controllers_health() {
    let (hub, site) = hub_with_site();
    let _agent = sick_agent(&hub);
    let mut browser = open(&site, DESKTOP);
    browser.await_texts("#list td:nth-last-child(-n+4)", &["500 / 2000", "error-passive", "130 / 5", "3"]);
    assert_eq!(browser.texts("#list td.bad"), ["error-passive"]);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true);
}
