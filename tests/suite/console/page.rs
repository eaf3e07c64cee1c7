//! The page, as a person uses it. Each test fails on any error in the browser's console.

use canhub::client::OpenOptions;
use serde_json::json;

use super::rig::{Console, vehicle_dbc};
use crate::harness::browser::Browser;
use crate::harness::raw::{AGENT, Raw, message, u32_at};
use crate::harness::{Hub, Process, Signal, eventually, numbered};

const MARKUP: &str = "<img src=x onerror=window.hacked=1>";
const TRUCK_DBC: &str = "BO_ 2364540158 EEC1: 8 X\n SG_ EngineSpeed : 24|16@1+ (0.125,0) [0|0] \"<img src=x>\" X\n\
    BA_DEF_ \"ProtocolType\" STRING;\nBA_ \"ProtocolType\" \"J1939\";\n";
/// How many pixels of the plot have the colour of its first line.
const LINE_PIXELS: &str = "(() => {
    const canvas = document.querySelector('canvas');
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext('2d');
    copy.drawImage(canvas, 0, 0);
    const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
    return data.filter((alpha, at) => at % 4 == 3 && alpha > 200 && data[at - 2] > data[at - 3] + 80).length;
})()";

fn drop_file(browser: &mut Browser, name: &str, text: &str) {
    browser.evaluate(&format!(
        "{{ const dataTransfer = new DataTransfer(); dataTransfer.items.add(new File([{text:?}], {name:?}));
         document.body.dispatchEvent(new DragEvent('drop', {{ dataTransfer, bubbles: true, cancelable: true }})); }}"
    ));
}

fn submit(browser: &mut Browser, fields: &[(&str, &str)]) {
    for (name, value) in fields {
        browser.await_true(&format!("document.querySelector('dialog [name={name}]') != null"));
        browser.evaluate(&format!("document.querySelector('dialog [name={name}]').value = {value:?}"));
    }
    browser.click("dialog [type=submit]");
}

/// Plays an interface that is up at 500 kbit/s, until an IFCONFIG changes it.
fn await_change(mut agent: Raw) -> Vec<u8> {
    loop {
        let request = agent.skip_to(0x0B);
        let fields = [(4, &request[4..8]), (12, &[0x81]), (16, &500_000_u32.to_le_bytes()), (44, &[1])];
        agent.send(&message(0x0C, 164, &fields));
        if request[24] == 0 {
            return request;
        }
    }
}

#[test]
#[ignore = "needs Chromium"]
fn a_bus_is_found_watched_decoded_and_written_and_never_looks_live_when_it_is_not() {
    let mut hub = Hub::start();
    let _crowd: Vec<_> = (0..120)
        .map(|number| format!("van{number}"))
        .chain([MARKUP.to_owned()])
        .map(|name| Raw::connect(&hub, "unix").hello(AGENT).serving(&name))
        .collect();
    let _agent = hub.agent("tls", "truck", &["can0=virtual"]);
    let console = Console::start(&hub, "unix", &["--dbc", &vehicle_dbc()]);
    let mut tap = hub.open("unix", "truck/can0", OpenOptions::new().write(true));
    let mut browser = Browser::at(&console.link, 1200);
    browser.await_texts("#pager span", &["1 to 50 of 122"]);
    assert_eq!(browser.evaluate("location.search"), "");
    browser.type_into("#search", "img");
    browser.await_texts("td.name", &[&format!("{MARKUP}/can0")]);
    browser.type_into("#search", "truck");
    browser.await_texts("td.name", &["truck/can0"]);
    browser.click("td.name a");
    browser.await_texts("#feed", &["Live"]);

    ["1A0#14000100", "123#01", "1A0#14001300"].iter().for_each(|frame| tap.confirm(frame));
    browser.await_texts("[data-id='1A0'] .chip b", &["10 km/h", "3", "1 (pressed)"]);
    eventually("a marked byte", || {
        ["1A0#14000100", "1A0#14001300"].iter().for_each(|frame| tap.confirm(frame));
        (browser.texts("[data-id='1A0'] .changed") == ["13"]).then_some(())
    });
    browser.await_texts(".silent[data-id='123'] .period", &["silent"]);
    browser.type_into("#filter", "nonsense");
    browser.await_phrase("#problem", "neither a filter");
    browser.type_into("#filter", "gear 0CF00400");
    browser.await_texts("#problem", &[""]);
    browser.await_texts("#feed", &["Live"]);
    ["123#01", "1A0#14000100"].iter().for_each(|frame| tap.confirm(frame));
    browser.await_texts(".rows .id", &["1A0"]);

    browser.type_into("#filter", " ");
    drop_file(&mut browser, "truck.dbc", TRUCK_DBC);
    browser.await_texts("#dbc", &["truck.dbc"]);
    eventually("a J1939 row", || {
        tap.confirm("0CF00417#FFFFFF401FFFFFFF");
        (browser.texts(".message small") == ["PGN 61444 from 17"]).then_some(())
    });
    browser.await_texts(".rows .chip", &["EngineSpeed1000 <img src=x>"]);

    browser.click("[data-mode=trace]");
    browser.await_texts("#trace .empty", &["No frames yet."]);
    browser.click("#arm");
    submit(&mut browser, &[]);
    browser.await_texts("#disarm", &["Disarm"]);
    browser.type_into("#frame", "7DF#02010C");
    browser.click("#send");
    browser.await_phrase("#outcomes .good", "confirmed in");
    browser.await_texts("#trace .data-bytes", &["02 01 0C"]);
    browser.click("#pause");
    hub.await_admin(&["interfaces"], |buses| buses.as_array().unwrap().last().unwrap()["subscribers"] == 1);
    browser.await_texts("#feed", &["Paused"]);
    browser.click("#pause");
    browser.await_texts("#feed", &["Live"]);

    // The hub's queue for a console that stands still overflows.
    let mut flood = hub.open("unix", "truck/can0", OpenOptions::new().write(true).reliable(true).echo(false));
    drop(tap);
    console.process.signal(Signal::SIGSTOP);
    eventually("a loss", || {
        flood.send(&numbered(0..5000));
        (hub.admin_json(&["status"])["frames"]["dropped"] != 0).then_some(())
    });
    console.process.signal(Signal::SIGCONT);
    browser.await_phrase("#losses", "frames lost so far");
    drop(flood);

    hub.process.kill();
    browser.await_texts("#health", &["Hub away"]);
    browser.await_texts("#watch.offline #feed", &["Offline"]);
    browser.click("#send");
    browser.await_phrase("#outcomes .bad", "cannot connect");
    hub.restart();
    browser.await_texts("#feed", &["Live"]);
    assert_eq!(
        browser.evaluate("[window.hacked, document.querySelectorAll('main img').length]"),
        json!([null, 0])
    );
    browser.assert_well_behaved(&console.address);
}

#[test]
#[ignore = "needs Chromium"]
fn signals_are_plotted_back_in_time_downloaded_and_shared_by_a_link() {
    let hub = Hub::start();
    let _agent =
        hub.agent("quic", "car", &["--record", &hub.path("ring"), "--pace-rate", "500000", "can0=sim"]);
    let console = Console::start(&hub, "unix", &["--dbc", &vehicle_dbc()]);
    let mut browser = Browser::at(&format!("{}#bus?name=car/can0&view=plot&span=4", console.link), 1200);
    browser.await_texts("#feed", &["Not open"]);
    browser.await_phrase(".facts", "500 kbit/sLoad≈");
    browser.await_phrase(".facts", "quic · ");
    browser.click("[data-signal='Drive.Speed']");
    browser.click("[data-signal='Engine.Rpm']");
    browser.await_phrase(".legend[data-signal='Engine.Rpm'] b", " rpm");
    browser.await_true(&format!("{LINE_PIXELS} > 300"));

    browser.click("#pause");
    browser.click("#zoom-in");
    browser.await_texts("#span", &["2 s"]);
    browser.await_true("location.hash.includes('span=2&until=')");
    browser.point_at("canvas");
    browser.await_true(r"/\.\d{3}$/.test(document.querySelector('#when').textContent)");
    browser.await_phrase(".legend[data-signal='Drive.Speed'] b", " km/h");

    // A colleague has seen none of it live, so all that their plot shows is from the recorder.
    let hash = browser.evaluate("location.hash");
    let colleague = console.users(&["add", "ann", "view"]);
    browser.go(&format!("http://{}/?token={colleague}{}", console.address, hash.as_str().unwrap()));
    browser.await_phrase("#account", "ann · view");
    browser.await_texts(".legend span", &["Drive.Speed", "Engine.Rpm"]);
    browser.await_true(&format!("{LINE_PIXELS} > 300"));
    assert_eq!(browser.texts("#sender, #settings, #pages a"), ["Buses"]);

    let folder = tempfile::tempdir().unwrap();
    browser.save_downloads_in(folder.path());
    browser.await_true("!document.querySelector('#download').hidden");
    browser.click("#download");
    submit(&mut browser, &[("format", "asc")]);
    let saved = eventually("the file", || {
        // A span that begins before the recording has a gap, which takes a second answer.
        browser.evaluate("document.querySelector('dialog:has(.warn) [type=submit]')?.click()");
        let mut paths = std::fs::read_dir(folder.path()).unwrap().map(|entry| entry.unwrap().path());
        paths.find(|path| path.extension().is_some_and(|suffix| suffix == "asc"))
    });
    assert!(std::fs::read_to_string(saved).unwrap().contains(" 1A0 "));

    let series = "import('./series.js').then(({ Series }) => {
        const series = new Series();
        for (let index = 0; index < 500000; index++) series.add(index, index == 777 ? 99 : index % 3);
        return [series.values.length, series.times[series.values.indexOf(99)]];
    })";
    assert_eq!(browser.evaluate(series), json!([32_768, 777]));

    browser.assert_well_behaved(&console.address);
    console.users(&["delete", "ann"]);
    browser.await_texts("#login h2", &["Sign in"]);
}

#[test]
#[ignore = "needs Chromium"]
fn the_hub_is_administered_from_a_phone_and_dangerous_changes_ask_first() {
    let hub = Hub::with_flags(&["--require-known-agents"]);
    let agent =
        Process::start(hub.agent_command(hub.url("quic"), "truck", &["can0=virtual", "can1=virtual"]));
    let console = Console::start(&hub, "unix", &[]);
    let mut browser = Browser::at(&format!("http://{}/#admin?section=pending", console.address), 390);
    for token in ["wrong", &console.users(&["add", "ann", "admin"])] {
        browser.type_into("#token", token);
        browser.click("#login [type=submit]");
        if token == "wrong" {
            browser.await_phrase("#login .notice", "not valid");
        }
    }
    browser.await_texts("td.name", &["truck"]);
    browser.click("td.change button");
    agent.await_log("registered with");

    let key = "ab".repeat(32);
    for (table, fields, row) in [
        ("grants", &[("client", "*"), ("buses", "truck/*"), ("level", "rw")][..], &["truck/*"][..]),
        (
            "bridges",
            &[("from", "truck/can0"), ("to", "truck/can1"), ("filters", "100:700")],
            &["truck/can0", "truck/can1"],
        ),
        ("groups", &[("group", "rig"), ("bus", "truck/can0")], &["rig", "truck/can0"]),
        ("pins", &[("agent", "van"), ("fingerprint", &key)], &["van"]),
    ] {
        browser.click(&format!("a[href$='section={table}']"));
        browser.await_true(&format!(
            "document.querySelector('.tabs [aria-current=true]').hash.endsWith('{table}')"
        ));
        browser.click("#add");
        submit(&mut browser, fields);
        let last_row = "tbody tr:last-child td.name";
        browser.await_texts(last_row, row);
        assert_eq!(browser.evaluate("document.documentElement.scrollWidth"), 390, "{table}");
        let is_stored =
            || hub.admin(&[if table == "grants" { "acl" } else { table }]).contains(row[row.len() - 1]);
        browser.click("tbody tr:last-child td.change button");
        assert!(is_stored(), "{table}");
        submit(&mut browser, &[]);
        eventually("the row to go", || (!is_stored()).then_some(()));
        browser.await_texts("dialog", &[]);
    }

    browser.go(&format!("http://{}/#admin?section=peers&q=truck", console.address));
    browser.await_texts("td.name", &["truck"]);
    browser.click("td.change button");
    submit(&mut browser, &[]);
    agent.await_nth_log("registered with", 1);

    let controller = Raw::connect(&hub, "unix").hello_b(AGENT, "").serving("bench").0;
    let controller = std::thread::spawn(|| await_change(controller));
    browser.go(&format!("http://{}/#bus?name=bench/can0", console.address));
    browser.click("#settings");
    browser.await_true("document.querySelector('dialog [name=bitrate]')?.value == '500000'");
    submit(&mut browser, &[("bitrate", "fast")]);
    browser.await_phrase("dialog .notice", "fast");
    submit(&mut browser, &[("bitrate", "250k")]);
    // The bitrate alone is present.
    let change = controller.join().unwrap();
    assert_eq!((u32_at(&change, 28), u32_at(&change, 32)), (1, 250_000));
    browser.await_texts("dialog", &[]);
    browser.go(&format!("http://{}/#admin?section=audit", console.address));
    browser.await_phrase("tbody tr:first-child", "annPOST /api/settingsbench/can0 bitrate 250kdone");
    browser.click("#sign-out");
    browser.await_texts("#login h2", &["Sign in"]);
    browser.assert_well_behaved(&console.address);
}
