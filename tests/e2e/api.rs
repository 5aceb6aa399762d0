//! The gRPC API, as other programs meet it.

use std::process::Command;

use futures_util::{StreamExt, stream};
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use self::proto::admin_client::AdminClient;
use self::proto::{GetRouteRequest, ListRoutesRequest, SendRequest, SubscribeRequest};
use crate::support::{
    Mesh, Node, PATIENCE, free_port, meshgate, quic_dialler, quic_listener, repository, run,
};

#[allow(clippy::large_enum_variant)]
mod proto {
    tonic::include_proto!("meshgate.v1");
}

const TOKEN: &str = "a-token-for-tests-0123456789abcdef";

async fn connect(node: &Node) -> AdminClient<Channel> {
    let address = format!("unix:{}", node.state_dir.join("admin.sock").display());
    AdminClient::connect(address).await.unwrap()
}

/// The settings for an API on TCP, and its address.
fn on_tcp(mesh: &Mesh) -> (String, String) {
    mesh.write("admin.token", format!("{TOKEN}\n"));
    let address = format!("127.0.0.1:{}", free_port());
    (format!("[admin]\nlisten = \"{address}\"\ntoken_file = \"admin.token\"\n"), address)
}

fn message(node: &str, port: u32, data: Vec<u8>) -> SendRequest {
    SendRequest { node: node.into(), port, data: data.into(), confirm: true, timeout_ms: 0 }
}

#[tokio::test]
async fn routes_come_in_pages() {
    let mesh = Mesh::new();
    let port = free_port();
    let hub = mesh.node("hub", &quic_listener(port));
    let spokes = ["a", "b", "c", "d"].map(|name| mesh.node(name, &quic_dialler(&[port])));
    for spoke in &spokes {
        hub.wait_for_route(spoke);
    }

    let mut api = connect(&hub).await;
    let request = |page_token| ListRoutesRequest { page_size: 2, page_token, ..Default::default() };
    let first = api.list_routes(request(String::new())).await.unwrap().into_inner();
    let second = api.list_routes(request(first.next_page_token)).await.unwrap().into_inner();
    assert_eq!((first.routes.len(), second.next_page_token.as_str()), (2, ""));
    let mut names: Vec<_> = first.routes.iter().chain(&second.routes).map(|r| r.name()).collect();
    names.sort();
    assert_eq!(names, ["a", "b", "c", "d"]);

    let refusal = api.list_routes(request("page two".into())).await.unwrap_err();
    assert_eq!(refusal.code(), Code::InvalidArgument);
}

#[tokio::test]
async fn each_failure_has_its_code() {
    let mesh = Mesh::new();
    let (_server, client) = mesh.pair("");
    let mut api = connect(&client).await;
    for (request, code) in [
        (message("", 1, vec![]), Code::InvalidArgument),
        (message("server", 65_536, vec![]), Code::InvalidArgument),
        (message("server", 1, vec![0; 65_537]), Code::InvalidArgument),
        (message("server", 1, vec![]), Code::FailedPrecondition),
        (SendRequest { timeout_ms: 20, ..message("nobody", 1, vec![]) }, Code::NotFound),
    ] {
        assert_eq!(api.send(request).await.unwrap_err().code(), code);
    }
    let (node, traffic_class) = ("server".into(), "urgent".into());
    let request = GetRouteRequest { node, traffic_class, ..Default::default() };
    assert_eq!(api.get_route(request).await.unwrap_err().code(), Code::InvalidArgument);
}

#[tokio::test]
async fn a_stream_answers_in_order_and_outlives_a_failure() {
    let mesh = Mesh::new();
    let (server, client) = mesh.pair("");
    let _listener = server.listen(&["--port", "1"]);
    let requests = stream::iter([1, 2, 1].map(|port| message("server", port, vec![])));
    let results = connect(&client).await.send_stream(requests).await.unwrap().into_inner();
    let codes: Vec<_> = results.map(|result| Code::from(result.unwrap().code)).collect().await;
    assert_eq!(codes, [Code::Ok, Code::FailedPrecondition, Code::Ok]);
}

#[tokio::test]
async fn a_slow_subscriber_is_told_what_it_missed() {
    /// At a kilobyte each, twice what the subscription's queue and HTTP/2's window hold.
    const SENT: u64 = 15_000;

    let mesh = Mesh::new();
    let node = mesh.node("alone", &quic_listener(free_port()));
    let subscription = connect(&node).await.subscribe(SubscribeRequest { port: 1 }).await;
    let mut messages = subscription.unwrap().into_inner();

    let plain = |data| SendRequest { confirm: false, ..message("alone", 1, data) };
    let mut api = connect(&node).await;
    let flood = stream::repeat(plain(vec![0; 1000])).take(SENT as usize);
    assert_eq!(api.send_stream(flood).await.unwrap().into_inner().count().await as u64, SENT);

    // Losses are reported with the next message that gets through, so keep one coming.
    let (mut accounted, mut missed) = (0, 0);
    let catch_up = async {
        while accounted < SENT {
            let pause = std::time::Duration::from_millis(100);
            match tokio::time::timeout(pause, messages.message()).await {
                Ok(message) => {
                    let message = message.unwrap().unwrap();
                    missed += message.missed;
                    accounted += message.missed + u64::from(!message.data.is_empty());
                }
                Err(_) => drop(api.send(plain(vec![])).await),
            }
        }
    };
    tokio::time::timeout(PATIENCE, catch_up).await.unwrap();
    assert!(missed > 0);
}

#[tokio::test]
async fn on_tcp_every_call_needs_the_token() {
    let mesh = Mesh::new();
    let (settings, address) = on_tcp(&mesh);
    let _node = mesh.node("guarded", &format!("{settings}{}", quic_listener(free_port())));
    let endpoint = Endpoint::from_shared(format!("http://{address}")).unwrap();
    let channel = endpoint.connect().await.unwrap();

    // The calls are read from the API's own description, so that a new one cannot be overlooked.
    let description = std::fs::read_to_string(repository("proto/meshgate/v1/admin.proto")).unwrap();
    let calls = description.lines().filter_map(|line| line.trim().strip_prefix("rpc "));
    let mut paths: Vec<_> = calls
        .map(|call| format!("meshgate.v1.Admin/{}", call.split('(').next().unwrap()))
        .collect();
    assert!(paths.len() > 7);
    paths.push("grpc.health.v1.Health/Check".into());
    for version in ["v1", "v1alpha"] {
        paths.push(format!("grpc.reflection.{version}.ServerReflection/ServerReflectionInfo"));
    }

    let mut grpc = tonic::client::Grpc::new(channel.clone());
    for path in &paths {
        for header in [None, Some("Bearer wrong"), Some("Bearer "), Some(TOKEN)] {
            let mut request = Request::new(());
            if let Some(header) = header {
                request.metadata_mut().insert("authorization", header.parse().unwrap());
            }
            grpc.ready().await.unwrap();
            let codec = tonic_prost::ProstCodec::<(), ()>::default();
            let answer = grpc.unary(request, format!("/{path}").parse().unwrap(), codec).await;
            assert_eq!(answer.unwrap_err().code(), Code::Unauthenticated, "{path} {header:?}");
        }
    }

    let mut request = Request::new(HealthCheckRequest { service: "meshgate.v1.Admin".into() });
    request.metadata_mut().insert("authorization", format!("Bearer {TOKEN}").parse().unwrap());
    let health = HealthClient::new(channel).check(request).await.unwrap().into_inner();
    assert_eq!(health.status().as_str_name(), "SERVING");
}

#[test]
fn commands_reach_a_daemon_on_tcp() {
    let mesh = Mesh::new();
    let (settings, address) = on_tcp(&mesh);
    let node = mesh.node("guarded", &format!("{settings}{}", quic_listener(free_port())));
    let with_token =
        |file| run(meshgate(&["status", "--admin", &address, "--token-file"]).arg(file));

    assert_eq!(node.json(&["status", "--admin", &address])["name"], "guarded");
    with_token(mesh.path("admin.token")).exits(0);
    with_token(mesh.write("other.token", "other")).fails(1, "the token is wrong");
    assert!(!node.daemon.stderr().contains(TOKEN));
}

#[test]
#[ignore = "needs openssl"]
fn tls_is_served_and_verified() {
    let mesh = Mesh::new();
    for name in ["admin", "stranger"] {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE \
             -keyout {name}.key -out {name}.crt"
        );
        let mut openssl = Command::new("openssl");
        run(openssl.args(arguments.split_whitespace()).current_dir(mesh.path(""))).exits(0);
    }
    let (settings, address) = on_tcp(&mesh);
    let tls = "tls_cert_file = \"admin.crt\"\ntls_key_file = \"admin.key\"\n";
    let node = mesh.node("guarded", &format!("{settings}{tls}{}", quic_listener(free_port())));

    let https = format!("https://{address}");
    assert_eq!(node.json(&["status", "--admin", &https])["name"], "guarded");
    let mut distrustful = node.command(&["status", "--admin", &https, "--ca-file"]);
    run(distrustful.arg(mesh.path("stranger.crt"))).fails(1, "certificate");
    node.run(&["status", "--admin", &format!("http://{address}")]).fails(1, &https);
    let mut bare = meshgate(&["status", "--admin", &address, "--token-file"]);
    run(bare.arg(mesh.path("admin.token"))).fails(1, "--ca-file");

    let (settings, address) = on_tcp(&mesh);
    let _plain = mesh.node("plain", &format!("{settings}[[quic]]"));
    node.run(&["status", "--admin", &address]).fails(1, &format!("http://{address}"));
}

#[test]
#[ignore = "needs Python with grpcio and grpcio-reflection"]
fn python_lists_routes_through_reflection_alone() {
    let mesh = Mesh::new();
    let (settings, address) = on_tcp(&mesh);
    let (server, client) = mesh.pair(&settings);
    let python = std::env::var_os("MESHGATE_TEST_PYTHON").unwrap_or("python3".into());

    let socket = format!("unix:{}", server.state_dir.join("admin.sock").display());
    for arguments in [vec![socket.into()], vec![address.into(), mesh.path("admin.token")]] {
        let mut script = Command::new(&python);
        script.arg(repository("tests/interop/list_routes.py")).args(arguments);
        let listing = run(&mut script).exits(0).text();
        assert_eq!(listing, format!("client {} hops=1 cost=117\n", client.address));
    }
}
