//! Which answer a client gets when nodes fail under its request.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket};

use super::*;

const PORT: u16 = 8081;

#[derive(Clone, Copy)]
enum Behaviour {
    Answers,
    DiesWithTheRequest,
    Hangs,
}

struct Node {
    address: SocketAddr,
    requests: Arc<AtomicUsize>,
}

async fn node(behaviour: Behaviour) -> Node {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let node = Node { address: listener.local_addr().unwrap(), requests: Arc::default() };
    let requests = node.requests.clone();
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            assert!(stream.read(&mut [0; 4096]).await.unwrap() > 0);
            requests.fetch_add(1, Ordering::SeqCst);
            match behaviour {
                Behaviour::Answers => stream.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n").await.unwrap(),
                Behaviour::DiesWithTheRequest => {}
                Behaviour::Hangs => std::future::pending().await,
            }
        }
    });
    node
}

fn route(nodes: &[SocketAddr], state: ProcessState) -> Route {
    Route { region: "East".into(), nodes: nodes.iter().map(|node| (*node, state)).collect(), ..Route::default() }
}

fn forwarder(route: Route) -> (watch::Sender<Routes>, Forwarder) {
    let (routes, seen) = watch::channel(Routes::from([(PORT, route)]));
    (routes, Forwarder::new(seen))
}

fn head(method: &str, path: &str, flags: &[&str]) -> Parts {
    let request = Request::builder().method(method).uri(path);
    flags.iter().fold(request, |request, flag| request.header(*flag, "True")).body(()).unwrap().into_parts().0
}

async fn outcome(forwarder: &Forwarder, head: Parts) -> (u16, u32) {
    let answer = forwarder.deliver(PORT, head, Bytes::new()).await;
    answer.map_or_else(|error| (error.status, error.substatus), |answer| (answer.status().as_u16(), 0))
}

fn read() -> Parts {
    head("GET", "/dbs/d/colls/c/docs/1", &[])
}

fn write() -> Parts {
    head("POST", "/dbs/d/colls/c/docs", &[])
}

#[tokio::test]
async fn a_write_goes_on_to_another_node_only_if_it_never_reached_the_first() {
    let (closed, alive) = (TcpSocket::new_v4().unwrap(), node(Behaviour::Answers).await);
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let nodes = [closed.local_addr().unwrap(), alive.address];
    let (_routes, with_a_closed_port) = forwarder(route(&nodes, ProcessState::Running));
    for _ in 0..20 {
        assert_eq!(outcome(&with_a_closed_port, write()).await, (200, 0));
    }

    let dying = [node(Behaviour::DiesWithTheRequest).await, node(Behaviour::DiesWithTheRequest).await];
    let requests = || dying.iter().map(|node| node.requests.load(Ordering::SeqCst)).sum::<usize>();
    let (_routes, all_dying) = forwarder(route(&[dying[0].address, dying[1].address], ProcessState::Running));
    assert_eq!((outcome(&all_dying, write()).await, requests()), ((408, 0), 1));
    assert_eq!((outcome(&all_dying, read()).await, requests()), ((503, 0), 3));
}

#[tokio::test]
async fn a_write_that_a_paused_node_holds_has_an_unknown_outcome() {
    let hung = node(Behaviour::Hangs).await;
    let (routes, forwarder) = forwarder(route(&[hung.address], ProcessState::Running));
    let pause = async { routes.send_replace(Routes::from([(PORT, route(&[hung.address], ProcessState::Paused))])) };
    let (held, _) = tokio::join!(outcome(&forwarder, write()), pause);
    assert_eq!((held, outcome(&forwarder, write()).await), ((408, 0), (503, 0)));
}

#[tokio::test]
async fn nodes_that_never_become_ready_are_waited_for_only_once() {
    let nodes = [node(Behaviour::Answers).await.address];
    let (routes, forwarder) = forwarder(route(&nodes, ProcessState::Starting));
    let waits = async || tokio::time::timeout(Duration::ZERO, forwarder.wait_while_starting(PORT)).await.is_err();
    assert_eq!(outcome(&forwarder, read()).await, (200, 0));
    assert!(!waits().await);

    for (state, expected) in [(ProcessState::Running, false), (ProcessState::Starting, true)] {
        routes.send_replace(Routes::from([(PORT, route(&nodes, state))]));
        assert_eq!(waits().await, expected);
    }
}

#[tokio::test]
async fn the_port_of_a_dead_former_hub_sends_writers_to_the_new_one() {
    let hub = node(Behaviour::Answers).await;
    let (routes, forwarder) = forwarder(Route { is_former_hub: true, ..route(&[], ProcessState::Down) });
    let new_hub = Route { is_hub: true, ..route(&[hub.address], ProcessState::Running) };
    routes.send_modify(|routes| routes.extend([(PORT + 1, new_hub)]));

    assert_eq!(outcome(&forwarder, write()).await, (403, substatus::WRITE_FORBIDDEN));
    assert_eq!(outcome(&forwarder, read()).await, (503, 0));
    assert_eq!(outcome(&forwarder, head("GET", "/", &[])).await, (503, 0));
    assert_eq!(outcome(&forwarder, head("GET", "/", &["authorization"])).await, (200, 0));
}

#[test]
fn only_what_cannot_change_anything_counts_as_a_read() {
    let (query, batch) = ("x-ms-documentdb-isquery", "x-ms-cosmos-is-batch-request");
    assert!(is_read(&read()) && is_read(&head("POST", "/dbs/d/colls/c/docs/", &[query])));
    assert!(!is_read(&write()) && !is_read(&head("POST", "/dbs/d/colls/c/docs", &[query, batch])));
    assert!(!is_read(&head("POST", "/dbs/d/colls/c/sprocs/s", &[query])));
    assert!(!is_read(&head("PUT", "/dbs/d/colls/c/docs/1", &[query])));
}
