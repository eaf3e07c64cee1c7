//! `client doip` with the real doipclient and udsoncan, and the recipes that use it.

use super::*;

#[test]
fn a_real_tester_reads_and_flashes_the_ecu() {
    let (hub, _agent) = rig("quic");
    let gateway = Process::start(
        hub.client("quic", &["doip", "--listen", "0", "rig/can0", "0010=7E0:7E8", "11=7E1:7E9"]),
    );
    let port = gateway.await_log("listening on 127.0.0.1:");
    let output = run(python("doip_tester.py", &[&port])).success();
    let lines: Vec<&str> = output.lines().collect();
    assert!(lines[0] == VIN && lines[1].ends_with("code: 3") && lines[2].ends_with("code: 4"), "{output}");
    // With its testers gone, it no longer answers the ECU's first frames.
    await_running(&hub, 0);
    gateway.stop().success();
}

#[test]
fn the_recipe_reads_the_vin_and_downloads() {
    let hub = Hub::start();
    let _agent = hub.agent("unix", "demo", &["can0=sim"]);
    let page = std::fs::read_to_string(project_path("doc/recipes.md")).unwrap();
    let recipe = page.split_once("## Diagnose an ECU").unwrap().1;
    let command = |start: &str, flags: &[&str]| {
        let line = recipe.lines().find(|line| line.starts_with(start)).unwrap().trim_end_matches('&');
        hub.client("unix", &[&line.split_whitespace().skip(2).collect::<Vec<_>>(), flags].concat())
    };
    assert!(run(command("canhub client isotp", &[])).success().contains(&spaced(VIN.as_bytes())));

    // Only the port differs from the page, since a test leaves the default one alone.
    let gateway = Process::start(command("canhub client doip", &["--listen", "0"]));
    let port = format!("0x0010, tcp_port={})", gateway.await_log("listening on 127.0.0.1:"));
    let script = recipe.split_once("<<'END'\n").unwrap().1.split_once("\nEND").unwrap().0;
    std::fs::write(hub.path("recipe.py"), script.replace("0x0010)", &port)).unwrap();
    assert_eq!(
        run(python(&hub.path("recipe.py"), &[])).success(),
        format!("VIN {VIN}\ndownloaded 10240 bytes\n")
    );
}

#[test]
fn addresses_that_could_not_work_are_refused() {
    for (ecus, phrase) in [
        (&[][..], "no ECU was given"),
        (&["10000=7E0:7E8"], "16-bit address"),
        (&["10=7E0:7E8", "0010=7E1:7E9"], "0010 is given twice"),
        (&["10=7E0:7E8", "E400=7DF:7E8"], "answers from 7E8"),
    ] {
        run(canhub(&[&["client", "doip", "--listen", "0", "rig/can0"], ecus].concat())).failure(&[phrase]);
    }
}
