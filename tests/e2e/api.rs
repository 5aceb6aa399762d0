//! The gRPC API, as other programs meet it.

use std::process::Command;

use futures_util::{StreamExt, stream};
use prost::Message;
use prost_types::FileDescriptorSet;
use tonic::transport::Endpoint;
use tonic::{Code, Request};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::support::api::proto::{GetRouteRequest, ListRoutesRequest, SendRequest};
use crate::support::api::{TOKEN, connect, message, on_tcp};
use crate::support::{Mesh, free_port, meshgate, quic_dialler, quic_listener, repository, run};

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
async fn on_tcp_every_call_needs_the_token() {
    let mesh = Mesh::new();
    let (settings, address) = on_tcp(&mesh);
    let _node = mesh.node("guarded", &format!("{settings}{}", quic_listener(free_port())));
    let endpoint = Endpoint::from_shared(format!("http://{address}")).unwrap();
    let channel = endpoint.connect().await.unwrap();

    // The calls come from the descriptors that reflection serves, so none can be overlooked.
    let descriptors = [
        tonic::include_file_descriptor_set!("admin_descriptor"),
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
    ];
    let mut paths = vec!["no.such.Service/Call".to_owned()];
    for file in descriptors.iter().flat_map(|set| FileDescriptorSet::decode(*set).unwrap().file) {
        for service in &file.service {
            let service_name = format!("{}.{}", file.package(), service.name());
            paths.extend(service.method.iter().map(|it| format!("{service_name}/{}", it.name())));
        }
    }
    assert!(paths.iter().any(|path| path == "meshgate.v1.Admin/GetStatus"));

    // A call with the token must not open its connection to calls without.
    let mut request = Request::new(HealthCheckRequest { service: "meshgate.v1.Admin".into() });
    request.metadata_mut().insert("authorization", format!("Bearer {TOKEN}").parse().unwrap());
    let health = HealthClient::new(channel.clone()).check(request).await.unwrap().into_inner();
    assert_eq!(health.status().as_str_name(), "SERVING");

    let mut grpc = tonic::client::Grpc::new(channel);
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
