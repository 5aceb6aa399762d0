//! The metrics, the dashboard, the alerts and the status page.

use std::process::Command;

use axum::extract::Request;
use axum::http::{StatusCode, header};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{
    Air, Mesh, Node, Process, free_port, http, quic_dialler, quic_listener, repository, run,
    run_with_input, wait_for, wait_until,
};

/// Would run, break out of a label, or lose a backslash, if any of them were possible.
const AWKWARD_NAME: &str = r#"<img src=x onerror="document.title='x'">\\"\n"#;

/// A gateway with metrics, a LoRa neighbour called `sensor`, and a QUIC one with an awkward name.
struct Site {
    port: u16,
    _nodes: [Node; 3],
    _air: Air,
    mesh: Mesh,
}

impl Site {
    fn new() -> Self {
        let (mesh, port, quic) = (Mesh::new(), free_port(), free_port());
        let channel = "region = \"EU868\"\nfrequency = \"869.525 MHz\"\nspreading_factor = 7\n";
        let air = mesh.air(&format!("nodes = [\"gateway\", \"sensor\"]\n[radio]\n{channel}"));
        let radio = |node| {
            let device = air.device(node);
            format!("[[lora]]\nname = \"radio\"\nmodem = \"rnode\"\ndevice = {device:?}\n{channel}")
        };
        let service = format!("[[udp]]\nport = 7\ntarget = \"127.0.0.1:{}\"\n", free_port());
        let settings = [metrics_on(port), quic_listener(quic), radio("gateway"), service].concat();
        let gateway = mesh.node("gateway", &settings);
        let sensor = mesh.node("sensor", &radio("sensor"));
        let awkward = mesh.node(AWKWARD_NAME, &quic_dialler(&[quic]));
        gateway.wait_for_route(&sensor);
        gateway.wait_for_route(&awkward);
        wait_until("the sensor's name", || scrape(port).contains("neighbor=\"sensor\""));
        Self { port, _nodes: [gateway, sensor, awkward], _air: air, mesh }
    }
}

fn metrics_on(port: u16) -> String {
    format!("[metrics]\nlisten = \"127.0.0.1:{port}\"\n")
}

fn scrape(port: u16) -> String {
    http::get(port, "/metrics").unwrap()
}

fn value_of(scrape: &str, series: &str) -> Option<f64> {
    scrape.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

#[test]
fn the_promised_metrics_are_there_with_help() {
    let site = Site::new();
    assert_eq!(http::get(site.port, "/healthz").unwrap(), "ok\n");
    let scrape = scrape(site.port);
    let value = |series| value_of(&scrape, series).unwrap_or_else(|| panic!("{series}\n{scrape}"));

    assert_eq!(value(r#"meshgate_link_up{link="radio",transport="lora"}"#), 1.0);
    assert_eq!(value(r#"meshgate_neighbors{link="wan"}"#), 1.0);
    assert_eq!(value(r#"meshgate_routes{class="mesh"}"#), 2.0);
    assert_eq!(value(r#"meshgate_routes{class="gateway"}"#), 1.0);
    assert_eq!(value(r#"meshgate_dropped_total{reason="authentication"}"#), 0.0);
    assert_eq!(value("meshgate_route_switches_total"), 0.0);
    assert!(value(r#"meshgate_neighbor_etx{link="radio",neighbor="sensor"}"#) >= 1.0);
    assert!(value(r#"meshgate_neighbor_rssi_dbm{link="radio",neighbor="sensor"}"#) < 0.0);
    assert!(value(r#"meshgate_packets_total{link="radio",direction="rx"}"#) > 0.0);
    assert!(value(r#"meshgate_bytes_total{link="wan",direction="tx"}"#) > 0.0);
    let beacons = value(r#"meshgate_lora_airtime_seconds_total{link="radio",kind="beacon"}"#);
    let remaining = value(r#"meshgate_lora_airtime_remaining_seconds{link="radio"}"#);
    assert!(beacons > 0.0 && remaining < 360.0, "{beacons} {remaining}");

    for declaration in scrape.lines().filter_map(|line| line.strip_prefix("# TYPE ")) {
        let (name, kind) = declaration.split_once(' ').unwrap();
        assert!(scrape.contains(&format!("# HELP {name} ")), "{name}");
        assert_eq!(name.ends_with("_total"), kind == "counter", "{name}");
    }
}

#[test]
fn namesakes_stay_apart_and_a_departed_neighbour_goes_away() {
    let (mesh, port, quic) = (Mesh::new(), free_port(), free_port());
    let hub = mesh.node("hub", &(metrics_on(port) + &quic_listener(quic)));
    let [stays, mut leaves] = ["twin"; 2].map(|name| mesh.node(name, &quic_dialler(&[quic])));
    let has_etx = |neighbor: &str| {
        let series = format!("meshgate_neighbor_etx{{link=\"wan\",neighbor=\"{neighbor}\"}}");
        value_of(&scrape(port), &series).is_some()
    };
    hub.wait_for_route(&stays);
    hub.wait_for_route(&leaves);
    assert!(has_etx(&stays.address) && has_etx(&leaves.address));
    hub.run(&["route", "twin"]).fails(2, &stays.address).fails(2, &leaves.address);

    leaves.daemon.end_with(Signal::TERM);
    wait_until("one twin to be left", || has_etx("twin"));
    assert!(!scrape(port).contains(&leaves.address));
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_scrape() {
    let scrape = scrape(Site::new().port);
    run_with_input(Command::new("promtool").args(["check", "metrics"]), scrape.as_bytes()).exits(0);
}

#[test]
#[ignore = "needs promtool"]
fn the_alerts_pass_their_tests() {
    let tests = repository("deploy/prometheus/alerts.test.yml");
    run(Command::new("promtool").args(["test", "rules"]).arg(tests)).exits(0);
}

#[test]
#[ignore = "needs prometheus"]
fn every_panel_has_data_in_a_real_prometheus() {
    let (site, port) = (Site::new(), free_port());
    let target = format!("127.0.0.1:{}", site.port);
    let config = json!({
        "global": { "scrape_interval": "1s" },
        "scrape_configs": [{ "job_name": "meshgate", "static_configs": [{ "targets": [target] }] }],
    });
    let _prometheus = Process::spawn(
        Command::new("prometheus")
            .arg(format!("--web.listen-address=127.0.0.1:{port}"))
            .arg("--config.file")
            .arg(site.mesh.write("prometheus.yml", config.to_string()))
            .arg("--storage.tsdb.path")
            .arg(site.mesh.path("prometheus")),
    );
    let first_result = |query: &str| {
        wait_for(&format!("data for {query}"), || {
            let answer = http::get(port, &format!("/api/v1/query?query={}", http::encoded(query)))?;
            answer.parse::<Value>().unwrap()["data"]["result"].get(0).cloned()
        })
    };

    let read = |file| std::fs::read_to_string(repository(file)).unwrap();
    let dashboard: Value = read("deploy/grafana/meshgate.json").parse().unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    for panel in panels.iter().filter(|panel| panel["type"] != "row") {
        for query in panel["targets"].as_array().unwrap() {
            let query = query["expr"].as_str().unwrap().replace("$instance", &target);
            first_result(&query.replace("$__rate_interval", "1m").replace("$__range", "1h"));
        }
    }

    // The rules' own tests feed them made-up series, and would not notice a renamed metric.
    let alerts = read("deploy/prometheus/alerts.yml");
    let words = alerts.split(|c: char| c != '_' && !c.is_ascii_lowercase());
    for metric in words.filter(|word| word.starts_with("meshgate_")) {
        first_result(metric);
    }
    let awkward = first_result(r#"meshgate_neighbor_etx{link="wan"}"#);
    assert_eq!(awkward["metric"]["neighbor"], AWKWARD_NAME);
}

/// The page's markup once its scripts have run.
fn rendered(mesh: &Mesh, port: u16, path: &str, options: &[&str]) -> String {
    let mut chromium = Command::new("chromium");
    chromium.args(["--headless", "--no-sandbox", "--disable-gpu", "--enable-logging=stderr"]);
    // Nothing but the page can be reached, so whatever works came from the binary.
    chromium.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    chromium.arg(format!("--user-data-dir={}", mesh.path("chromium").display()));
    chromium.args(["--virtual-time-budget=1500", "--dump-dom"]).args(options);
    let outcome = run(chromium.arg(format!("http://127.0.0.1:{port}{path}"))).exits(0);
    assert!(!outcome.stderr.contains("CONSOLE"), "{}", outcome.stderr);
    outcome.text()
}

fn rows_of(table: &str, page: &str) -> usize {
    let table = page.split(&format!("<table id=\"{table}\">")).nth(1).unwrap();
    table.split("</table>").next().unwrap().matches("<tr>").count() - 1
}

#[test]
#[ignore = "needs chromium"]
fn the_page_shows_the_mesh_and_names_stay_text() {
    let site = Site::new();
    let phone_at_night = ["--window-size=390,844", "--blink-settings=preferredColorScheme=0"];
    for options in [&[][..], &phone_at_night] {
        let page = rendered(&site.mesh, site.port, "/", options);
        assert!(page.contains("<title>gateway · meshgate</title>"), "{page}");
        assert!(page.contains(&AWKWARD_NAME.replace('<', "&lt;").replace('>', "&gt;")));
        assert!(!page.contains("<img") && !page.contains("NaN") && !page.contains("undefined"));
        assert!(page.contains("edge lora") && page.contains("edge quic"));
        assert!(page.contains("Airtime left"));
        assert!(page.contains("id=\"service-card\">") && page.contains("<td>udp:7</td>"));
        assert_eq!((rows_of("neighbors", &page), rows_of("routes", &page)), (2, 2));
    }
}

#[test]
#[ignore = "needs chromium"]
fn the_page_shows_and_searches_a_thousand_routes() {
    let (mesh, port) = (Mesh::new(), free_port());
    let _nodes = mesh.pair(&metrics_on(port));

    // A thousand daemons would be too many, so a proxy multiplies the real one's route.
    let mut snapshot: Value = http::get(port, "/status.json").unwrap().parse().unwrap();
    let real = snapshot["routes"][0].clone();
    snapshot["status"]["routes"]["mesh"] = 1000.into();
    snapshot["routes"] = Value::from_iter((0..1000).map(|number| {
        let mut route = real.clone();
        route["name"] = format!("node-{number:03}").into();
        route["destination"] = format!("fd6d::{number:x}").into();
        route["hops"] = (2 + number % 5).into();
        route
    }));
    let proxy = axum::Router::new().fallback(async move |request: Request| {
        let path = request.uri().path();
        let (kind, body) = match path.rsplit('.').next() {
            Some("json") => ("application/json", Some(snapshot.to_string())),
            Some("js") => ("text/javascript", http::get(port, path)),
            Some("css") => ("text/css", http::get(port, path)),
            _ => ("text/html", http::get(port, path)),
        };
        body.map(|body| ([(header::CONTENT_TYPE, kind)], body)).ok_or(StatusCode::NOT_FOUND)
    });
    let (runtime, port) = (tokio::runtime::Runtime::new().unwrap(), free_port());
    let listener = runtime.block_on(tokio::net::TcpListener::bind(("127.0.0.1", port))).unwrap();
    runtime.spawn(axum::serve(listener, proxy).into_future());

    let page = rendered(&mesh, port, "/", &[]);
    assert_eq!(rows_of("routes", &page), 1000);
    assert_eq!(page.matches("node beyond").count(), 1000);
    let found = rendered(&mesh, port, "/?q=NODE-42", &[]);
    assert_eq!(rows_of("routes", &found), 10);
    assert!(found.contains("10 of 1,000"));
}
